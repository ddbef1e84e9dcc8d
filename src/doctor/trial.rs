//! The surest test of a machine: watch a program on it.

use std::process::{Command, Stdio};

use heapwarden_report::Report;

use super::Check;

const SUBJECT: &str = "watching";
const ADVICE: &str = "heapwarden needs System V shared memory, and a directory without noexec for --library-dir";

pub fn check() -> Check {
    match watch_ourselves() {
        Ok(report) if report.fully_watched() => Check::good(SUBJECT, "a trial run was watched and scanned for leaks"),
        Ok(report) if report.coverage().watched > 0 => {
            Check::limited(SUBJECT, report.gaps().join("; "), "the leak scan needs /proc and the right to fork")
        }
        Ok(report) => Check::blocked(SUBJECT, report.gaps().join("; "), ADVICE),
        Err(cause) => Check::blocked(SUBJECT, format!("a trial run failed: {cause}"), ADVICE),
    }
}

/// Our own executable is the one program that every machine with heapwarden has.
fn watch_ourselves() -> Result<Report, String> {
    let heapwarden = std::env::current_exe().map_err(|error| error.to_string())?;
    let mut command = Command::new(&heapwarden);
    command.args(["run", "-q", "--json", "/dev/stdout", "--"]).arg(&heapwarden).arg("--version");
    let output = command.env("OTEL_SDK_DISABLED", "true").stdin(Stdio::null()).output().map_err(|e| e.to_string())?;
    // The program's line comes first, then the report.
    let start = output.stdout.iter().position(|&byte| byte == b'{');
    let complaint = || format!("{} ({})", String::from_utf8_lossy(&output.stderr).trim(), output.status);
    Report::from_json(&output.stdout[start.ok_or_else(complaint)?..])
}
