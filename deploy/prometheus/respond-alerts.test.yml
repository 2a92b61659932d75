# promtool test rules deploy/prometheus/respond-alerts.test.yml
rule_files: [respond-alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart, a quick retry and a second copy that is down raise nothing
    interval: 1m
    input_series:
      - { series: 'ctd_respond_ready{job="ctd",instance="a"}', values: 1x5 0 1x30 }
      - { series: 'ctd_respond_ready{job="ctd",instance="b"}', values: 0x30 }
      - { series: 'ctd_respond_longest_wait_seconds{job="ctd",instance="a",hook="chat"}', values: 0 30 90 0x30 }
      - { series: 'ctd_respond_unsaved_seconds{job="ctd",instance="a",hook="chat"}', values: 0 60 120 0x30 }
      - { series: 'ctd_respond_capped_rules{job="ctd",instance="a"}', values: 0x30 }
      - { series: 'ctd_respond_missing_rules{job="ctd",instance="a"}', values: 0 1 0x30 }
      - { series: 'ctd_respond_neighbor_up{job="ctd",instance="a",neighbor="192.0.2.1"}', values: 1 0 1x30 }
    promql_expr_test:
      - { expr: 'max_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 30m, exp_samples: [] }

  - name: a responder is down whether it is not ready or has gone
    interval: 1m
    input_series:
      - { series: 'ctd_respond_ready{job="ctd-unready",instance="a"}', values: 1 0x60 }
      - { series: 'ctd_respond_ready{job="ctd-gone",instance="b"}', values: 1 stale }
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="CtdResponderDown",job="ctd-unready"}', value: 1 }
          - { labels: '{alertname="CtdResponderDown",job="ctd-gone"}', value: 1 }

  - name: only the hook that fails is named
    interval: 1m
    input_series:
      - { series: 'ctd_respond_longest_wait_seconds{job="ctd",instance="a",hook="chat"}', values: 0+60x9 }
      - { series: 'ctd_respond_longest_wait_seconds{job="ctd",instance="a",hook="exec"}', values: 0x9 }
    promql_expr_test:
      - expr: count by (alertname, hook) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: [{ labels: '{alertname="CtdHookFailing",hook="chat"}', value: 1 }]

  - name: a refused post is told of for a while, even if it was counted before the first scrape
    interval: 1m
    input_series:
      - { series: 'ctd_respond_deliveries_total{hook="webhook",outcome="refused"}', values: 0x19 1x40 }
      - { series: 'ctd_respond_deliveries_total{hook="chat",outcome="refused"}', values: _x20 1x40 }
      - { series: 'ctd_respond_deliveries_total{hook="exec",outcome="refused"}', values: 0x60 }
      - { series: 'ctd_respond_deliveries_total{hook="exec",outcome="replaced"}', values: 0+1x60 }
    promql_expr_test:
      - expr: count by (alertname, hook) (ALERTS{alertstate="firing"})
        eval_time: 22m
        exp_samples:
          - { labels: '{alertname="CtdPostRefused",hook="webhook"}', value: 1 }
          - { labels: '{alertname="CtdPostRefused",hook="chat"}', value: 1 }
      - { expr: ALERTS, eval_time: 40m, exp_samples: [] }

  - name: a position has not been saved for minutes
    interval: 1m
    input_series:
      - { series: 'ctd_respond_unsaved_seconds{job="ctd",instance="a",hook="exec"}', values: 0+60x9 }
    promql_expr_test:
      - expr: count by (alertname, hook) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: [{ labels: '{alertname="CtdPositionNotSaved",hook="exec"}', value: 1 }]

  - name: only the neighbor whose session is down is named
    interval: 1m
    input_series:
      - { series: 'ctd_respond_neighbor_up{job="ctd",instance="a",neighbor="192.0.2.1"}', values: 1x9 }
      - { series: 'ctd_respond_neighbor_up{job="ctd",instance="a",neighbor="192.0.2.2"}', values: 1 0x9 }
    promql_expr_test:
      - expr: count by (alertname, neighbor) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: [{ labels: '{alertname="CtdBgpSessionDown",neighbor="192.0.2.2"}', value: 1 }]

  - name: rules are left out by the cap or by ExaBGP
    interval: 1m
    input_series:
      - { series: 'ctd_respond_capped_rules{job="ctd",instance="a"}', values: 7x9 }
      - { series: 'ctd_respond_missing_rules{job="ctd",instance="a"}', values: 0x9 }
      - { series: 'ctd_respond_capped_rules{job="ctd",instance="b"}', values: 0x9 }
      - { series: 'ctd_respond_missing_rules{job="ctd",instance="b"}', values: 2x9 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: [{ labels: '{alertname="CtdRulesLeftOut"}', value: 2 }]

  - name: a blackhole pages once, however many responders announce it
    interval: 1m
    input_series:
      - { series: 'ctd_respond_blackholed{job="ctd",instance="a",victim="192.0.2.1",customer="Acme"}', values: 1x3 stale }
      - { series: 'ctd_respond_blackholed{job="ctd",instance="b",victim="192.0.2.1",customer="Acme"}', values: 1x3 stale }
    alert_rule_test:
      - alertname: CtdBlackholed
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, job: ctd, victim: 192.0.2.1, customer: Acme }
            exp_annotations:
              summary: 192.0.2.1 of Acme is blackholed, and so is off the network.
              runbook: Tell the customer. If it is wrong, `ctd-worker release` takes it away.
      - { alertname: CtdBlackholed, eval_time: 5m, exp_alerts: [] }

  - name: only a rule that has dropped nothing for minutes is named
    interval: 1m
    input_series:
      - { series: 'ctd_respond_dropped_ratio{job="ctd",victim="192.0.2.1"}', values: 0x9 }
      - { series: 'ctd_respond_dropped_ratio{job="ctd",victim="192.0.2.2"}', values: 0 0 0.9x7 }
      - { series: 'ctd_respond_dropped_ratio{job="ctd",victim="192.0.2.3"}', values: _x4 0x4 }
    promql_expr_test:
      - expr: count by (alertname, victim) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: [{ labels: '{alertname="CtdRuleDropsNothing",victim="192.0.2.1"}', value: 1 }]

  - name: new settings have an error
    interval: 1m
    input_series:
      - { series: 'ctd_respond_config_error{job="ctd",instance="a"}', values: 0 1x9 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: [{ labels: '{alertname="CtdResponderConfigError"}', value: 1 }]
