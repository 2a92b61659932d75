# promtool test rules deploy/prometheus/alerts.test.yml
# Each case states everything that fires, so a rule that fires out of turn fails it too.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a healthy detector, standby and bucket worker raise nothing
    interval: 1m
    input_series:
      - &a-up { series: 'up{job="ctd",instance="a"}', values: 1x90 }
      - &a-active { series: 'ctd_active_shards{job="ctd",instance="a"}', values: 1x90 }
      - &a-steps { series: 'ctd_update_duration_seconds_count{job="ctd",instance="a"}', values: 0+12x90 }
      - { series: 'ctd_watermark_delay_seconds{job="ctd",instance="a"}', values: 15x90 }
      - &a-records { series: 'ctd_records_total{job="ctd",instance="a",outcome="accepted"}', values: 0+1000x90 }
      - { series: 'ctd_records_total{job="ctd",instance="a",outcome="late"}', values: 0+10x90 }
      - { series: 'ctd_commits_total{job="ctd",instance="a",outcome="committed"}', values: 0+12x90 }
      - { series: 'ctd_commits_total{job="ctd",instance="a",outcome="failed"}', values: 0x5 2x85 }
      - &b-up { series: 'up{job="ctd",instance="b"}', values: 1x90 }
      - &b-standby { series: 'ctd_active_shards{job="ctd",instance="b"}', values: 0x90 }
      - { series: 'ctd_update_duration_seconds_count{job="ctd",instance="b"}', values: 0x90 }
      - { series: 'ctd_watermark_delay_seconds{job="ctd",instance="b"}', values: 900+60x90 }
      - { series: 'ctd_records_total{job="ctd",instance="b",outcome="accepted"}', values: 0x90 }
      - { series: 'up{job="ctd",instance="bucket"}', values: 1x90 }
      - { series: 'ctd_active_shards{job="ctd",instance="bucket"}', values: 0x90 }
      - { series: 'ctd_update_duration_seconds_count{job="ctd",instance="bucket"}', values: 0x90 }
      - { series: 'ctd_consumer_lag_records{job="ctd",instance="bucket"}', values: 500x90 }
      - { series: 'ctd_records_total{job="ctd",instance="bucket",outcome="accepted"}', values: 0x90 }
      - { series: 'ctd_records_total{job="ctd",instance="bucket",outcome="rejected"}', values: 0+10x90 }
      - { series: 'up{job="another-service",instance="c"}', values: 0x90 }
    promql_expr_test:
      - { expr: 'max_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 30m, exp_samples: [] }

  - name: a worker of an earlier release pages once though the vector changes, and clears at the end
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - series: 'ctd_incident_packets_per_second{job="ctd",instance="a",victim="192.0.2.1",vector="syn"}'
        values: _ 50000 50000 stale
      - series: 'ctd_incident_packets_per_second{job="ctd",instance="a",victim="192.0.2.1",vector="mixed"}'
        values: _ _ _ 80000 stale
    alert_rule_test:
      - alertname: CtdAttack
        eval_time: 1m
        exp_alerts:
          - exp_labels: { job: ctd, victim: 192.0.2.1, severity: critical }
            exp_annotations:
              summary: "192.0.2.1 is under attack: 50k packets/s."
              runbook: &filter Run `ctd-worker status` for its ingress and its rules. If its sources look spoofed, filter by its vector, not by address.
    promql_expr_test:
      - expr: count(max_over_time(ALERTS[1h]))
        eval_time: 10m
        exp_samples: [{ labels: "{}", value: 1 }]
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: []

  - name: a doubtful incident is a warning, and pages once it turns certain
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'ctd_doubtful_incidents{job="ctd",instance="a"}', values: 1 1 1 0x5 }
      - series: 'ctd_incident_packets_per_second{job="ctd",instance="a",victim="192.0.2.1",vector="udp"}'
        values: 50000x8
      - series: 'ctd_incident_doubtful{job="ctd",instance="a",victim="192.0.2.1",vector="udp"}'
        values: _ 1 1 0x5
    promql_expr_test:
      - { expr: *firing, eval_time: 0m, exp_samples: [] }
      - { expr: *firing, eval_time: 2m, exp_samples: [{ labels: '{alertname="CtdUnusualTraffic"}', value: 1 }] }
      - expr: count by (alertname) (ALERTS{alertname="CtdAttack"})
        eval_time: 3m
        exp_samples: &attack [{ labels: '{alertname="CtdAttack"}', value: 1 }]
      - { expr: *firing, eval_time: 5m, exp_samples: *attack }

  - name: an attack is one unbroken page through a pause, a takeover and a new vector
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'ctd_doubtful_incidents{job="ctd",instance="a"}', values: 0x20 }
      - { series: 'ctd_doubtful_incidents{job="ctd",instance="b"}', values: 0x20 }
      - series: 'ctd_incident_doubtful{job="ctd",instance="a",victim="192.0.2.1",customer="Acme",direction="incoming",vector="dns_reflection"}'
        values: 0x4 stale
      - series: 'ctd_incident_peak_bits_per_second{job="ctd",instance="a",victim="192.0.2.1",customer="Acme",direction="incoming",vector="dns_reflection"}'
        values: 29e9x4 stale
      - series: 'ctd_incident_peak_packets_per_second{job="ctd",instance="a",victim="192.0.2.1",customer="Acme",direction="incoming",vector="dns_reflection"}'
        values: 2.5e6x4 stale
      - series: 'ctd_incident_packets_per_second{job="ctd",instance="a",victim="192.0.2.1",customer="Acme",direction="incoming",vector="dns_reflection"}'
        values: 2.5e6 0 0 0 1e3 stale
      - series: 'ctd_incident_doubtful{job="ctd",instance="b",victim="192.0.2.1",customer="Acme",direction="incoming",vector="mixed"}'
        values: _x6 0x2 stale
      - series: 'ctd_incident_peak_bits_per_second{job="ctd",instance="b",victim="192.0.2.1",customer="Acme",direction="incoming",vector="mixed"}'
        values: _x6 29e9x2 stale
      - series: 'ctd_incident_peak_packets_per_second{job="ctd",instance="b",victim="192.0.2.1",customer="Acme",direction="incoming",vector="mixed"}'
        values: _x6 2.5e6x2 stale
    alert_rule_test:
      - alertname: CtdAttack
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ctd, victim: 192.0.2.1, customer: Acme, severity: critical }
            exp_annotations:
              summary: "192.0.2.1 (Acme) is under attack: dns reflection, up to 29Gbit/s and 2.5M packets/s."
              runbook: *filter
    promql_expr_test:
      - { expr: 'sum(count_over_time(ALERTS[8m30s]))', eval_time: 8m, exp_samples: [{ labels: "{}", value: 9 }] }
      - { expr: 'count(count_over_time(ALERTS[1h]))', eval_time: 20m, exp_samples: [{ labels: "{}", value: 1 }] }
      - { expr: *firing, eval_time: 11m, exp_samples: [] }

  - name: a small attack is a warning, and turns critical as it grows
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - series: 'ctd_incident_doubtful{job="ctd",instance="a",victim="192.0.2.1",direction="incoming",vector="syn_flood"}'
        values: 0x9
      - series: 'ctd_incident_peak_bits_per_second{job="ctd",instance="a",victim="192.0.2.1",direction="incoming",vector="syn_flood"}'
        values: 42e6 42e6 150e6x7
      - series: 'ctd_incident_peak_packets_per_second{job="ctd",instance="a",victim="192.0.2.1",direction="incoming",vector="syn_flood"}'
        values: 87e3 87e3 310e3x7
    alert_rule_test:
      - alertname: CtdAttack
        eval_time: 1m
        exp_alerts:
          - exp_labels: { job: ctd, victim: 192.0.2.1, severity: warning }
            exp_annotations:
              summary: "192.0.2.1 is under attack: syn flood, up to 42Mbit/s and 87k packets/s."
              runbook: *filter
    promql_expr_test:
      - expr: count by (severity) (ALERTS)
        eval_time: 4m
        exp_samples: [{ labels: '{severity="critical"}', value: 1 }]

  - name: an outgoing attack names the local host, and does not say that its victim is ours
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'ctd_doubtful_incidents{job="ctd",instance="a"}', values: 1 0x8 }
      - series: 'ctd_incident_doubtful{job="ctd",instance="a",victim="198.18.0.0/15",attacker="192.0.2.1",customer="Acme",direction="outgoing",vector="syn_flood"}'
        values: 1 0x8
      - series: 'ctd_incident_peak_bits_per_second{job="ctd",instance="a",victim="198.18.0.0/15",attacker="192.0.2.1",customer="Acme",direction="outgoing",vector="syn_flood"}'
        values: 20e6 20e6 96e6x7
      - series: 'ctd_incident_peak_packets_per_second{job="ctd",instance="a",victim="198.18.0.0/15",attacker="192.0.2.1",customer="Acme",direction="outgoing",vector="syn_flood"}'
        values: 50e3 50e3 200e3x7
      - series: 'ctd_incident_packets_per_second{job="ctd",instance="a",victim="198.18.0.0/15",attacker="192.0.2.1",customer="Acme",direction="outgoing",vector="syn_flood"}'
        values: 50e3x9
    alert_rule_test:
      - alertname: CtdUnusualTraffic
        eval_time: 0m
        exp_alerts:
          - exp_labels: { job: ctd, victim: 198.18.0.0/15, attacker: 192.0.2.1, customer: Acme, severity: warning }
            exp_annotations:
              summary: "192.0.2.1 (Acme) sends 198.18.0.0/15 unusual traffic, which may be wanted: syn flood, up to 20Mbit/s and 50k packets/s."
              runbook: Read the doubt with `ctd-worker status`, and ask the host's owner before you block anything.
      - alertname: CtdOutgoingAttack
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ctd, attacker: 192.0.2.1, customer: Acme, severity: critical }
            exp_annotations:
              summary: "192.0.2.1 (Acme) is attacking 198.18.0.0/15: syn flood, up to 96Mbit/s and 200k packets/s."
              runbook: This host of yours may be hacked. Run `ctd-worker status`, filter what it sends, and tell its owner.
    promql_expr_test:
      - expr: count by (severity) (ALERTS{alertname="CtdOutgoingAttack"})
        eval_time: 1m
        exp_samples: [{ labels: '{severity="warning"}', value: 1 }]
      - { expr: 'count_over_time(ALERTS{alertname="CtdAttack"}[1h])', eval_time: 9m, exp_samples: [] }

  - name: a standby that does not take over is no cover
    interval: 1m
    input_series:
      - { series: 'up{job="ctd",instance="a"}', values: 1 0x20 }
      - { series: 'ctd_active_shards{job="ctd",instance="a"}', values: 1 stale }
      - *b-up
      - *b-standby
    promql_expr_test:
      - { expr: *firing, eval_time: 1m, exp_samples: [] }
      - { expr: *firing, eval_time: 10m, exp_samples: &down [{ labels: '{alertname="CtdWorkerDown"}', value: 1 }] }

  - name: a failover is only a warning
    interval: 1m
    input_series:
      - { series: 'up{job="ctd",instance="a"}', values: 1 0x20 }
      - { series: 'ctd_active_shards{job="ctd",instance="a"}', values: 1 stale }
      - *b-up
      - { series: 'ctd_active_shards{job="ctd",instance="b"}', values: 0 0 1x20 }
    promql_expr_test:
      - expr: count by (alertname) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="CtdCopyDown"}', value: 1 }]

  - name: a job that vanishes from service discovery is down, whatever other jobs do
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'up{job="ctd-routers",instance="r"}', values: 1 stale }
      - { series: 'ctd_active_shards{job="ctd-routers",instance="r"}', values: 1 stale }
    promql_expr_test:
      - { expr: *firing, eval_time: 1h, exp_samples: *down }

  - name: scraping no worker at all does not pass for health
    interval: 1m
    input_series:
      - { series: 'up{job="misnamed",instance="a"}', values: 1x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 2m, exp_samples: *down }

  - name: the broker is gone for more than a restart
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'ctd_broker_up{job="ctd",instance="a"}', values: 1 0 0 1 0x10 }
    promql_expr_test:
      - { expr: *firing, eval_time: 2m, exp_samples: [] }
      - { expr: *firing, eval_time: 6m, exp_samples: [{ labels: '{alertname="CtdBrokerUnreachable"}', value: 1 }] }

  - name: records are read and no step closes
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - *a-records
      - &a-steps-stop { series: 'ctd_update_duration_seconds_count{job="ctd",instance="a"}', values: 0+12x5 60x20 }
      - &a-delay-grows { series: 'ctd_watermark_delay_seconds{job="ctd",instance="a"}', values: 15x5 75+60x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 7m, exp_samples: [] }
      - { expr: *firing, eval_time: 15m, exp_samples: &stalled [{ labels: '{alertname="CtdStalled"}', value: 1 }] }

  - name: records wait and none is read
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - *a-steps-stop
      - &a-records-stop { series: 'ctd_records_total{job="ctd",instance="a",outcome="accepted"}', values: 0+1000x5 5000x20 }
      - { series: 'ctd_consumer_lag_records{job="ctd",instance="a"}', values: 0x5 1000+1000x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 15m, exp_samples: *stalled }

  - name: a standby's loop stands still
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - *a-records
      - { series: 'ctd_loop_age_seconds{job="ctd",instance="b"}', values: 0x5 60+60x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 7m, exp_samples: [] }
      - { expr: *firing, eval_time: 15m, exp_samples: *stalled }

  - name: a collector that sends only option records is no input, not a stall or lag
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - *a-steps-stop
      - *a-records-stop
      - *a-delay-grows
      - { series: 'ctd_records_total{job="ctd",instance="a",outcome="non_flow"}', values: 0+2x30 }
      - { series: 'ctd_consumer_lag_records{job="ctd",instance="a"}', values: 0x30 }
    promql_expr_test:
      - expr: count by (alertname) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples: [{ labels: '{alertname="CtdNoInput"}', value: 1 }]

  - name: steps close, but ever later
    interval: 1m
    input_series: [*a-up, *a-active, *a-steps, *a-records, *a-delay-grows]
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - { expr: *firing, eval_time: 15m, exp_samples: [{ labels: '{alertname="CtdLagging"}', value: 1 }] }

  - name: one collector of two sends what cannot be read
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - *a-records
      - { series: 'ctd_records_total{job="ctd",instance="a",outcome="rejected"}', values: 0+1000x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 5m, exp_samples: [{ labels: '{alertname="CtdInputRefused"}', value: 1 }] }

  - name: a fifth of the records come late
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - *a-records
      - { series: 'ctd_records_total{job="ctd",instance="a",outcome="late"}', values: 0+250x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [{ labels: '{alertname="CtdInputUntimely"}', value: 1 }] }

  - name: a detector's commits fail while a bucket worker's succeed
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'ctd_commits_total{job="ctd",instance="a",outcome="committed"}', values: 0+12x5 60x20 }
      - { series: 'ctd_commits_total{job="ctd",instance="a",outcome="failed"}', values: 0x5 6+6x20 }
      - { series: 'ctd_commits_total{job="ctd",instance="bucket",outcome="committed"}', values: 0+60x30 }
    promql_expr_test:
      - { expr: *firing, eval_time: 15m, exp_samples: [{ labels: '{alertname="CtdCommitsFailing"}', value: 1 }] }

  - name: a partition stays offline, and the alert names the cause
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'ctd_impaired{job="ctd",instance="a",cause="partition_offline"}', values: 0x4 1x5 0x10 }
    alert_rule_test:
      - alertname: CtdImpaired
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: ctd, instance: a, cause: partition_offline, severity: critical }
            exp_annotations:
              summary: "a cannot do all of its work: partition_offline."
              runbook: Its /readyz and its log name the cause and the remedy.
    promql_expr_test:
      - { expr: *firing, eval_time: 6m, exp_samples: [] }
      - { expr: *firing, eval_time: 7m, exp_samples: &impaired [{ labels: '{alertname="CtdImpaired"}', value: 1 }] }
      - { expr: *firing, eval_time: 13m, exp_samples: [] }

  - name: a start and one failover are no impairment, but starting over and over is
    interval: 15s
    input_series:
      - *a-up
      - *a-active
      - series: 'ctd_impaired{job="ctd",instance="a",cause="starting"}'
        values: 1 0x14 1 1 0x21 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0
    promql_expr_test:
      - { expr: 'max_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 9m, exp_samples: [] }
      - { expr: *firing, eval_time: 15m, exp_samples: *impaired }

  - name: counts made before the first scrape show for an hour
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'process_start_time_seconds{job="ctd",instance="a"}', values: 0x90 }
      - { series: 'ctd_snapshot_fallbacks_total{job="ctd",instance="a"}', values: 1x90 }
      - { series: 'ctd_lost_offsets_total{job="ctd",instance="a"}', values: 500x90 }
      - { series: 'ctd_topic_resets_total{job="ctd",instance="a",kind="remade"}', values: 1x90 }
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: &damage
          - { labels: '{alertname="CtdSnapshotFallback"}', value: 1 }
          - { labels: '{alertname="CtdOffsetsLost"}', value: 1 }
          - { labels: '{alertname="CtdTopicReset"}', value: 1 }
      - { expr: *firing, eval_time: 61m, exp_samples: [] }

  - name: so do counts made when a standby takes over
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'process_start_time_seconds{job="ctd",instance="a"}', values: 0x90 }
      - { series: 'ctd_snapshot_fallbacks_total{job="ctd",instance="a"}', values: 0x70 1x20 }
      - { series: 'ctd_lost_offsets_total{job="ctd",instance="a"}', values: 0x70 500x20 }
      - { series: 'ctd_topic_resets_total{job="ctd",instance="a",kind="truncated"}', values: 0x70 1x20 }
    promql_expr_test:
      - { expr: *firing, eval_time: 70m, exp_samples: [] }
      - { expr: *firing, eval_time: 72m, exp_samples: *damage }

  - name: an error in the settings is told unless it is mended at once
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'ctd_config_error{job="ctd",instance="a"}', values: 0x10 1x10 0x10 }
    promql_expr_test:
      - { expr: *firing, eval_time: 11m, exp_samples: [] }
      - { expr: *firing, eval_time: 13m, exp_samples: [{ labels: '{alertname="CtdConfigError"}', value: 1 }] }
      - { expr: *firing, eval_time: 25m, exp_samples: [] }

  - name: a bound that is reached says so, for longer if it costs only detail
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'ctd_bound_reached_total{job="ctd",instance="a",bound="rises",loss="verdicts"}', values: 0x10 40x80 }
      - { series: 'ctd_bound_reached_total{job="ctd",instance="a",bound="clients",loss="detail"}', values: 0x10 900x80 }
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="CtdBoundReached"}', value: 1 }
          - &detail { labels: '{alertname="CtdDetailLost"}', value: 1 }
      - { expr: *firing, eval_time: 60m, exp_samples: [*detail] }

  - name: an exporter that falls silent is told for six hours, unless it is sparse or another worker hears it
    interval: 1m
    input_series:
      - { series: 'up{job="ctd",instance="a"}', values: 1x400 }
      - { series: 'ctd_active_shards{job="ctd",instance="a"}', values: 1x400 }
      - { series: 'ctd_exporter_silence_seconds{job="ctd",instance="a",exporter="gone"}', values: 0x19 0+60x380 }
      - { series: 'ctd_exporter_usual_gap_seconds{job="ctd",instance="a",exporter="gone"}', values: 5x400 }
      - { series: 'ctd_exporter_silence_seconds{job="ctd",instance="a",exporter="sparse"}', values: 0+60x30 0x370 }
      - { series: 'ctd_exporter_usual_gap_seconds{job="ctd",instance="a",exporter="sparse"}', values: 900x400 }
      - { series: 'ctd_exporter_silence_seconds{job="ctd",instance="a",exporter="moved"}', values: 0+60x400 }
      - { series: 'ctd_exporter_usual_gap_seconds{job="ctd",instance="a",exporter="moved"}', values: 5x400 }
      - { series: 'ctd_exporter_silence_seconds{job="ctd",instance="b",exporter="moved"}', values: 1x400 }
    promql_expr_test:
      - { expr: *firing, eval_time: 25m, exp_samples: [] }
      - expr: count by (alertname, exporter) (ALERTS{alertstate="firing"})
        eval_time: 28m
        exp_samples: &silent [{ labels: '{alertname="CtdExporterSilent",exporter="gone"}', value: 1 }]
      - { expr: 'count by (alertname, exporter) (ALERTS{alertstate="firing"})', eval_time: 6h, exp_samples: *silent }
      - { expr: *firing, eval_time: 385m, exp_samples: [] }

  - name: an exporter is not silent while no broker answers
    interval: 1m
    input_series:
      - { series: 'ctd_broker_up{job="ctd",instance="a"}', values: 0x30 }
      - { series: 'ctd_exporter_silence_seconds{job="ctd",instance="a",exporter="edge"}', values: 0+60x30 }
      - { series: 'ctd_exporter_usual_gap_seconds{job="ctd",instance="a",exporter="edge"}', values: 5x30 }
    promql_expr_test:
      - { expr: 'ALERTS{alertname="CtdExporterSilent"}', eval_time: 20m, exp_samples: [] }

  - name: an exporter without a sampling rate is told, unless its options record comes
    interval: 1m
    input_series:
      - *a-up
      - *a-active
      - { series: 'ctd_exporter_records_total{job="ctd",instance="a",exporter="never"}', values: 0+600x30 }
      - { series: 'ctd_exporter_unrated_records_total{job="ctd",instance="a",exporter="never"}', values: 0+600x30 }
      - { series: 'ctd_exporter_records_total{job="ctd",instance="a",exporter="soon"}', values: 0+600x30 }
      - { series: 'ctd_exporter_unrated_records_total{job="ctd",instance="a",exporter="soon"}', values: 0+600x5 3000x24 }
    promql_expr_test:
      - expr: count by (alertname, exporter) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples: [{ labels: '{alertname="CtdExporterUnrated",exporter="never"}', value: 1 }]
