# 600 processes that do next to nothing.
for i in $(seq 200); do
    /bin/true
    /bin/echo "$i"
    /usr/bin/basename a/b
done
