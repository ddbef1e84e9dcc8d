# Prometheus rules for services under `heapwarden run --metrics`. Add this file to rule_files.
groups:
  - name: heapwarden
    rules:
      # Large and still growing: a one-off loss at start-up is not worth a page.
      - alert: HeapLeak
        expr: heapwarden_site_bytes > 16 * 1024 * 1024 and delta(heapwarden_site_bytes[30m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} wastes {{ $value | humanize1024 }}B allocated in {{ $labels.function }}"
          description: "Run `heapwarden leaks PID` there for the stack and for what holds the memory."

      # The wait lets a cache finish filling.
      - alert: HeapGrowing
        expr: heapwarden_growth_bytes > 16 * 1024 * 1024
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps growing in {{ $labels.function }}, now {{ $value | humanize1024 }}B"
          description: "Run `heapwarden leaks PID` there for the stack and for what holds the memory."

      - alert: MemoryLimitNear
        expr: heapwarden_memory_limit_seconds < 3600
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} reaches its memory limit in {{ $value | humanizeDuration }}"
          description: "Run `heapwarden leaks PID` there for what grows."

      - alert: HeapCorruption
        expr: heapwarden_errors_total > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has had a heap error: {{ $labels.kind }}"
          description: "The stacks are in the service's log and in its JSON report."

      # Without this, a service that is not watched looks healthy.
      - alert: HeapNotWatched
        expr: heapwarden_processes{state="watched"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "heapwarden watches no process on {{ $labels.instance }}"
          description: "Run `heapwarden doctor PROGRAM` there for the reason."

      - alert: HeapResultsLost
        expr: heapwarden_gaps{effect="lost"} > 0 or heapwarden_gaps{cause=~"scan-.*"} > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "heapwarden misses results on {{ $labels.instance }}: {{ $labels.cause }}"
          description: "Run `heapwarden leaks PID` there for the details."
