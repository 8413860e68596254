# Prometheus alert rules. They expect a scrape job named chunkvault.
groups:
  - name: chunkvault
    rules:
      - alert: VaultDown
        expr: up{job="chunkvault"} == 0
        for: 2m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      - alert: VaultFileDamaged
        expr: chunkvault_scrub_problems > 0 or increase(chunkvault_damaged_reads_total[15m]) > 0
        labels: {severity: page}
        annotations: {summary: "A stored file is missing or damaged; run chunkvault check --deep"}
      - alert: VaultDiskNearlyFull
        expr: chunkvault_free_bytes < 10 * 1024 ^ 3
        for: 10m
        labels: {severity: page}
        annotations: {summary: "Under 10 GiB is free; uploads stop at --min-free-disk"}
      - alert: VaultErrors
        expr: >-
          sum by (instance) (rate(chunkvault_requests_total{status="5xx"}[10m]))
          - sum by (instance) (rate(chunkvault_quota_refusals_total[10m]))
          > 0.05 * sum by (instance) (rate(chunkvault_requests_total[10m]))
        for: 10m
        labels: {severity: page}
        annotations: {summary: "More than 5% of requests fail"}
      - alert: VaultCommitsInDoubt
        expr: chunkvault_doubts > 0
        for: 1h
        labels: {severity: ticket}
        annotations: {summary: "Commits have been in doubt for an hour; see chunkvault status"}
      - alert: VaultReplicationBehind
        expr: chunkvault_replication_oldest_seconds > 3600
        labels: {severity: ticket}
        annotations: {summary: "A copy has waited for an hour; chunkvault status has the last error"}
      - alert: VaultChecksumFailures
        expr: increase(chunkvault_checksum_failures_total[1h]) > 10
        labels: {severity: ticket}
        annotations: {summary: "Chunks arrive damaged; a client or the network is at fault"}
      - alert: VaultSyncsSlow
        expr: histogram_quantile(0.99, rate(chunkvault_sync_seconds_bucket[10m])) > 10
        for: 30m
        labels: {severity: ticket}
        annotations: {summary: "Commits wait more than 10 s for the store"}
      - alert: VaultScrubOverdue
        expr: chunkvault_scrub_finished_timestamp_seconds > 0 and time() - chunkvault_scrub_finished_timestamp_seconds > 30 * 86400
        labels: {severity: ticket}
        annotations: {summary: "No scrub has finished for 30 days; raise --scrub-rate"}
      - alert: VaultHookBehind
        expr: chunkvault_hook_oldest_seconds > 900
        labels: {severity: ticket}
        annotations: {summary: "An event has waited 15 minutes for the hook; chunkvault status has the last error"}
      - alert: VaultHookEventsDropped
        expr: increase(chunkvault_hook_dropped_total[15m]) > 0
        labels: {severity: page}
        annotations: {summary: "The hook's queue is full, and events are dropped; the log names them"}
      - alert: VaultVirusFound
        expr: increase(chunkvault_scans_total{outcome="infected"}[15m]) > 0
        labels: {severity: ticket}
        annotations: {summary: "An infected file was refused; the audit log says whose"}
