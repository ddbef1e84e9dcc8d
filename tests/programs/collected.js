// Keeps ever more objects, until its input ends.
const kept = [];
const timer = setInterval(() => {
    for (let i = 0; i < 2000; i++) kept.push({ i, parts: [i, i + 1] });
}, 20);
process.stdin.on("end", () => clearInterval(timer)).resume();
console.log(`ready ${process.pid}`);
