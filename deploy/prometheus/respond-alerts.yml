# Scrape `ctd-worker respond` under the job of the workers whose events it reads.
groups:
  - name: ctd-respond
    rules:
      - alert: CtdResponderDown
        # A stopped process has no series, so the job is remembered for a day.
        expr: group by (job) (max_over_time(ctd_respond_ready[1d])) unless on (job) ctd_respond_ready == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No responder is ready, so attacks may be neither reported nor blocked.
          runbook: Its /readyz or its last log line names the cause. Under ExaBGP, look in ExaBGP's log.

      - alert: CtdHookFailing
        expr: ctd_respond_longest_wait_seconds > 120
        labels: { severity: critical }
        annotations:
          summary: An event has waited {{ $value | humanizeDuration }} for the hook {{ $labels.hook }}.
          runbook: The log of `respond` has the error. Mend the receiver or the script; the event is tried again by itself.

      - alert: CtdPostRefused
        # The second half catches a refusal that comes before a new process is first scraped.
        expr: >-
          increase(ctd_respond_deliveries_total{outcome="refused"}[15m]) > 0
          or (ctd_respond_deliveries_total{outcome="refused"} > 0 unless ctd_respond_deliveries_total offset 15m)
        labels: { severity: critical }
        annotations:
          summary: The receiver of the hook {{ $labels.hook }} refused an event, which it will never get.
          runbook: The log names the event and the status. Mend the receiver or its URL.

      - alert: CtdPositionNotSaved
        expr: ctd_respond_unsaved_seconds > 300
        labels: { severity: warning }
        annotations:
          summary: The position of the hook {{ $labels.hook }} is not saved, so a restart would repeat its events.
          runbook: Check the brokers, and the permission on the hook's group.

      - alert: CtdRulesLeftOut
        expr: ctd_respond_capped_rules + ctd_respond_missing_rules > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} BGP rules that attacks call for reach no router."
          runbook: Raise --max-rules if the routers allow it, or check the neighbors' sessions and families.

      - alert: CtdBgpSessionDown
        expr: ctd_respond_neighbor_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The BGP session with {{ $labels.neighbor }} is down, so that router drops no attack.
          runbook: Look in the logs of ExaBGP and of that router.

      - alert: CtdBlackholed
        expr: max by (job, victim, customer) (ctd_respond_blackholed) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.victim }}{{ with $labels.customer }} of {{ . }}{{ end }} is blackholed, and so is off the network."
          runbook: Tell the customer. If it is wrong, `ctd-worker release` takes it away.

      - alert: CtdRuleDropsNothing
        # There is no series where the exporters do not report drops.
        expr: max by (job, victim, customer) (ctd_respond_dropped_ratio) < 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A rule stands for {{ $labels.victim }}{{ with $labels.customer }} of {{ . }}{{ end }}, but the routers drop nothing."
          runbook: Check that the routers in the event's `ingress` have installed the rule, and apply it on those interfaces.

      - alert: CtdResponderConfigError
        expr: ctd_respond_config_error == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps its old settings, as the new ones have an error."
          runbook: The log of `respond` names the line or key. Mend it before the next restart.
