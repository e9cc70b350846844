# Prometheus alert rules for Signmill. docs/operations.md explains each metric.
# Every process reports the same figures for the queue, so the rules take their maximum.
groups:
  - name: signmill
    rules:
      - alert: SignmillSilent
        expr: absent(signmill_redis_up)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No Signmill process is being scraped.
          description: Check that workers run, and that worker.metrics is set.
      - alert: SignmillRedisDown
        expr: signmill_redis_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis."
          description: It accepts and runs no job until Redis is back.
      - alert: SignmillNoWorker
        expr: max(signmill_workers) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker is running.
          description: Jobs wait in the queue. A worker's log says why it stopped.
      - alert: SignmillProfileCannotSign
        expr: max by (profile) (signmill_profile_ready) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No worker has a usable key for {{ $labels.profile }}."
          description: Its token is away, its PIN is refused, or its key has expired or is revoked. Run worker check.
      - alert: SignmillLogBehind
        expr: max(signmill_log_lag_seconds) > 60
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "An entry has waited {{ $value | humanizeDuration }} for the audit log."
          description: No job ends until its entry is written. Check the audit bucket.
      - alert: SignmillBadTokenSignature
        expr: sum(signmill_jobs_total{code="bad_token_signature"}) > 0
        labels: {severity: critical}
        annotations:
          summary: A token made a signature that does not match its certificate.
          description: The signature was not published. Check the device and the key, then restart the worker to clear this.
      - alert: SignmillQueueOld
        expr: max by (tenant) (signmill_queue_age_seconds) > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A job has been open for {{ $value | humanizeDuration }}."
          description: The console says why jobs wait. Raise the limit if your batches take longer than this.
      - alert: SignmillJobsFailing
        expr: sum(rate(signmill_jobs_total{outcome="failed"}[10m])) / sum(rate(signmill_jobs_total{outcome=~"succeeded|failed"}[10m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of jobs are failing."
          description: The console groups them by cause, and retries them.
      - alert: SignmillTokenHung
        expr: signmill_token_sessions_hung > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Token {{ $labels.token }} has calls on {{ $labels.instance }} that do not return."
          description: Check the device and its network. Only the call's return or a restart frees its session.
      - alert: SignmillCertificateExpiring
        expr: min by (profile) (signmill_certificate_expiry_timestamp_seconds) - time() < 30 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.profile }} stops signing in {{ $value | humanizeDuration }}."
          description: Add the next key now, as docs/guides/keys.md shows.
      - alert: SignmillAPIErrors
        expr: sum(rate(signmill_http_requests_total{status=~"5.."}[5m])) / sum(rate(signmill_http_requests_total[5m])) > 0.02
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of API requests fail on the server's side."
          description: The API's log has the causes.
      - alert: SignmillArchiveChanged
        expr: max by (source) (signmill_archive_changed_objects) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} archived objects under {{ $labels.source }} have changed."
          description: The run's result and its entry in the audit log name them. Find out who replaced them.
      - alert: SignmillArchiveMissing
        expr: max by (source) (signmill_archive_missing_objects) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} archived objects under {{ $labels.source }} are missing."
          description: The run's result names them. Restore them, or accept the loss as docs/archive.md shows.
      - alert: SignmillScheduleFailing
        expr: max by (schedule) (signmill_schedule_failing) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The last run of schedule {{ $labels.schedule }} had jobs that did not succeed."
          description: The console groups them by cause, and retries them.
      - alert: SignmillScheduleOverdue
        expr: >-
          time() - max by (schedule) (signmill_schedule_last_success_timestamp_seconds)
          and max by (schedule) (signmill_schedule_deadline_timestamp_seconds) < time()
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Schedule {{ $labels.schedule }} has not succeeded for two ticks."
          description: Its runs fail, do not end or are not submitted. The console and the workers' logs say which.
