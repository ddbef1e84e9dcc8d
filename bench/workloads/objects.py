"""Builds, serialises and parses records: many small, short-lived blocks."""

import json
import re

total = 0
for round_ in range(12):
    rows = [{"id": i, "name": f"row-{i * round_}", "tags": [str(i % 7), str(i % 11)]} for i in range(20000)]
    text = json.dumps(rows)
    total += len(json.loads(text)) + len(re.findall(r"row-\d+5\b", text))
print(total)
