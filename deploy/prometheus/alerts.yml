# Scrape all the processes of one consumer group under one job whose name starts with "ctd".
# Standbys and bucket workers export zeros for the model, so rules aggregate over the job.
groups:
  - name: ctd-worker
    rules:
      # A change of labels pages anew. So size is judged by the incident's peak, which never falls, and the vector
      # is only looked up for the text. keep_firing_for bridges a takeover, and needs Prometheus 2.42.
      - alert: CtdAttack
        # The last two lines are for workers of earlier releases, which give no peak.
        expr: |
          max by (job, victim, customer) (
            (ctd_incident_peak_bits_per_second >= 1e9 or ctd_incident_peak_packets_per_second >= 200e3)
              and ctd_incident_doubtful{direction="incoming"} == 0
            or ctd_incident_packets_per_second and ctd_incident_doubtful{direction!~".+"} == 0
            or ctd_incident_packets_per_second unless on (job, instance) ctd_doubtful_incidents
          )
        keep_firing_for: 2m
        labels: { severity: critical }
        annotations: &attack
          summary: >-
            {{ $labels.victim }}{{ with $labels.customer }} ({{ . }}){{ end }} is under attack
            {{- $of := printf "{job=%q,victim=%q,attacker=''}" $labels.job $labels.victim }}
            {{- with printf "ctd_incident_peak_bits_per_second%s" $of | query }}:
            {{ . | first | label "vector" | reReplaceAll "_" " " }}, up to {{ . | first | value | humanize }}bit/s and
            {{ printf "max(ctd_incident_peak_packets_per_second%s) or vector(0)" $of | query | first | value | humanize }} packets/s
            {{- else }}: {{ $value | humanize }} packets/s{{ end }}.
          runbook: Run `ctd-worker status` for its ingress and its rules. If its sources look spoofed, filter by its vector, not by address.

      - alert: CtdAttack
        expr: |
          max by (job, victim, customer) (
            ctd_incident_peak_packets_per_second and ctd_incident_doubtful{direction="incoming"} == 0
          ) unless on (job, victim) ALERTS{alertname="CtdAttack",severity="critical"}
        keep_firing_for: 2m
        labels: { severity: warning }
        annotations: *attack

      # One alert for each local host, whomever it floods.
      - alert: CtdOutgoingAttack
        expr: |
          max by (job, attacker, customer) (
            (ctd_incident_peak_bits_per_second >= 1e9 or ctd_incident_peak_packets_per_second >= 200e3)
              and ctd_incident_doubtful{direction="outgoing"} == 0
          )
        keep_firing_for: 2m
        labels: { severity: critical }
        annotations: &outgoing
          summary: >-
            {{ $labels.attacker }}{{ with $labels.customer }} ({{ . }}){{ end }} is attacking
            {{- $of := printf "{job=%q,attacker=%q}" $labels.job $labels.attacker }}
            {{- with printf "topk(1, ctd_incident_peak_bits_per_second%s)" $of | query }}
            {{ . | first | label "victim" }}: {{ . | first | label "vector" | reReplaceAll "_" " " }}, up to
            {{ . | first | value | humanize }}bit/s and
            {{ printf "max(ctd_incident_peak_packets_per_second%s) or vector(0)" $of | query | first | value | humanize }} packets/s
            {{- end }}.
          runbook: This host of yours may be hacked. Run `ctd-worker status`, filter what it sends, and tell its owner.

      - alert: CtdOutgoingAttack
        expr: |
          max by (job, attacker, customer) (
            ctd_incident_peak_packets_per_second and ctd_incident_doubtful{direction="outgoing"} == 0
          ) unless on (job, attacker) ALERTS{alertname="CtdOutgoingAttack",severity="critical"}
        keep_firing_for: 2m
        labels: { severity: warning }
        annotations: *outgoing

      - alert: CtdUnusualTraffic
        expr: |
          max by (job, victim, attacker, customer) (
            (ctd_incident_peak_packets_per_second or ctd_incident_packets_per_second) and ctd_incident_doubtful == 1
          )
        keep_firing_for: 2m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ or $labels.attacker $labels.victim }}{{ with $labels.customer }} ({{ . }}){{ end }}
            {{ if $labels.attacker }}sends {{ $labels.victim }}{{ else }}receives{{ end }} unusual traffic, which may be wanted:
            {{- $of := printf "{job=%q,victim=%q,attacker=%q}" $labels.job $labels.victim (or $labels.attacker "") }}
            {{- with printf "ctd_incident_peak_bits_per_second%s" $of | query }}
            {{ . | first | label "vector" | reReplaceAll "_" " " }}, up to {{ . | first | value | humanize }}bit/s and
            {{- end }} {{ $value | humanize }} packets/s.
          runbook: Read the doubt with `ctd-worker status`, and ask the host's owner before you block anything.

      - alert: CtdWorkerDown
        # Service discovery forgets a stopped worker, so the job is remembered for a day.
        expr: |
          group by (job) (max_over_time(up{job=~"ctd.*"}[1d]))
            unless sum by (job) (ctd_active_shards) > 0
          or absent(up{job=~"ctd.*"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No worker is running a model, so attacks go undetected.
          runbook: The worker's last log line names the cause. If it is running, check that Prometheus reaches its metrics port.

      - alert: CtdCopyDown
        expr: up{job=~"ctd.*"} == 0 and on (job) sum by (job) (ctd_active_shards) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is down; another copy is detecting."
          runbook: Restart it, or the next failure may find no standby.

      - alert: CtdBrokerUnreachable
        expr: ctd_broker_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach Kafka."
          runbook: Check the brokers, the network and the login. The worker carries on by itself once they answer.

      - alert: CtdImpaired
        # A share of the time, so that a worker that fails again and again counts, and one failover does not.
        expr: avg_over_time(ctd_impaired{cause!="no_broker"}[2m]) > 0.3
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot do all of its work: {{ $labels.cause }}."
          runbook: Its /readyz and its log name the cause and the remedy.

      - alert: CtdStalled
        expr: |
          sum by (job) (increase(ctd_update_duration_seconds_count[2m])) == 0
          and (
            sum by (job) (increase(ctd_records_total{outcome="accepted"}[2m])) > 0
            or sum by (job) (ctd_consumer_lag_records) > 0
          )
          or max by (job) (ctd_loop_age_seconds) > 120
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No step closes though there are records, or a worker's loop stands still.
          runbook: If /healthz fails, restart the worker. Otherwise look for a partition or bucket worker whose event time stands still.

      - alert: CtdLagging
        expr: |
          max by (job) (ctd_watermark_delay_seconds and ctd_active_shards > 0) > 120
          and sum by (job) (increase(ctd_update_duration_seconds_count[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Detection runs {{ $value | humanizeDuration }} behind the clock.
          runbook: If consumer lag is high, give the worker a whole core or add bucket workers. If not, check the exporters' clocks and --lateness.

      - alert: CtdNoInput
        expr: |
          sum by (job) (increase(ctd_records_total{outcome=~"accepted|late|future|rejected"}[2m])) == 0
          unless sum by (job) (ctd_consumer_lag_records) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: No flow records arrive, so attacks go undetected.
          runbook: Check the exporters and the collector; `ctd-worker inspect --input-topic` shows what the topic holds.

      - alert: CtdInputRefused
        expr: |
          sum by (job) (rate(ctd_records_total{outcome="rejected"}[5m]))
            / sum by (job) (rate(ctd_records_total[5m])) > 0.1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the records are unreadable."
          runbook: The log and the dead-letter topic give a sample and the reason. Correct --format or the collector's output.

      - alert: CtdInputUntimely
        expr: |
          sum by (job) (rate(ctd_records_total{outcome=~"late|future"}[5m]))
            / sum by (job) (rate(ctd_records_total[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the records are dropped for their time."
          runbook: Raise --lateness above the collector's flush interval, and check the exporters' clocks and --timezone.

      - alert: CtdExporterSilent
        # Any bucket worker may hear it. A sparse one has long gaps anyway, and after six hours it counts as retired.
        expr: |
          min by (job, exporter) (ctd_exporter_silence_seconds) > 300 < 6 * 3600
          > 4 * min by (job, exporter) (ctd_exporter_usual_gap_seconds)
          unless on (job) max by (job) (ctd_broker_up) == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The exporter {{ $labels.exporter }} has sent nothing for {{ $value | humanizeDuration }}.
          runbook: Attacks that enter there go unseen. Check its flow export and its path to the collector. If it was retired, this ends by itself.

      - alert: CtdExporterUnrated
        # NetFlow and IPFIX announce their rate every few minutes, so a collector that has just started lacks it.
        expr: |
          sum by (job, exporter) (rate(ctd_exporter_unrated_records_total[5m]))
            / sum by (job, exporter) (rate(ctd_exporter_records_total[5m])) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The exporter {{ $labels.exporter }} gives no sampling rate, so its traffic may read far too low.
          runbook: Have it send options records, or give its rate with --exporter-rate. For one that does not sample, that is 1.

      - alert: CtdCommitsFailing
        # A rebalance aborts the odd transaction; that is normal.
        expr: |
          sum by (job, instance) (rate(ctd_commits_total{outcome="failed"}[5m]))
            / sum by (job, instance) (rate(ctd_commits_total[5m])) > 0.5
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Most transactions of {{ $labels.instance }} fail, so events are held back.
          runbook: The log has Kafka's error. Check the ACLs, the in-sync replicas of the worker's topics, and whether the group keeps rebalancing.

      # These three count at start-up, before the first scrape, where increase() alone would miss them.
      - alert: CtdSnapshotFallback
        expr: |
          increase(ctd_snapshot_fallbacks_total[1h]) > 0
          or ctd_snapshot_fallbacks_total > 0 and time() - process_start_time_seconds < 3600
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} found its latest snapshot damaged."
          runbook: The one before it was used. Check that the state topic is compacted and that nothing else writes to it.

      - alert: CtdOffsetsLost
        expr: |
          increase(ctd_lost_offsets_total[1h]) > 0
          or ctd_lost_offsets_total > 0 and time() - process_start_time_seconds < 3600
        labels: { severity: warning }
        annotations:
          summary: Retention removed records before {{ $labels.instance }} read them.
          runbook: Attacks in that gap were not seen. Keep the input topic's records for longer than the longest outage.

      - alert: CtdTopicReset
        expr: |
          increase(ctd_topic_resets_total[1h]) > 0
          or ctd_topic_resets_total > 0 and ignoring (kind) time() - process_start_time_seconds < 3600
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} found a topic {{ $labels.kind }}."
          runbook: The log names the topic. Find out who deleted it or why its broker lost records; attacks in the lost records may have gone unseen.

      - alert: CtdConfigError
        expr: ctd_config_error == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps its old settings, as the new ones have an error."
          runbook: The log names the file and the line or key. Mend it before the next restart, which would fail.

      - alert: CtdBoundReached
        expr: sum by (job, bound) (increase(ctd_bound_reached_total{loss="verdicts"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "The bound on {{ $labels.bound }} was reached, so smaller attacks may go unreported."
          runbook: The log says what was given up, and what to set. During a very large attack this is expected.

      - alert: CtdDetailLost
        # Memories are cleared a quarter at a time, so the counts come hours apart.
        expr: sum by (job, bound) (increase(ctd_bound_reached_total{loss="detail"}[6h])) > 0
        labels: { severity: info }
        annotations:
          summary: "The bound on {{ $labels.bound }} was reached, so the least important entries are left out."
          runbook: On a large network this is normal. Set --protect so that only your own hosts take room, or divide them among more detectors.
