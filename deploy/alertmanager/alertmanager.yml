# Critical alerts go to the pager and to chat, warnings to chat alone. Put your own receivers at the end:
# pagerduty_configs, slack_configs, email_configs and others take the same `summary` and `runbook` annotations.
route:
  receiver: chat
  # A notification for each victim, or for each local host that attacks. Without the severity, so that an attack
  # which grows is not told as resolved.
  group_by: [alertname, job, victim, attacker]
  # Each attack has a group to itself, so there is nothing to wait for.
  group_wait: 0s
  group_interval: 30s
  repeat_interval: 4h
  routes:
    - matchers: ['severity="critical"']
      receiver: pager
      continue: true
    - matchers: ['severity="info"']
      repeat_interval: 24h
    - receiver: chat

inhibit_rules:
  # An alert fires for two minutes more when a graver one has taken its place.
  - source_matchers: ['alertname=~"CtdAttack|CtdOutgoingAttack"', 'severity="critical"']
    target_matchers: ['severity="warning"']
    equal: [alertname, job, victim, attacker]
  - source_matchers: ['alertname="CtdAttack"']
    target_matchers: ['alertname="CtdUnusualTraffic"']
    equal: [job, victim, attacker]
  - source_matchers: ['alertname="CtdOutgoingAttack"']
    target_matchers: ['alertname="CtdUnusualTraffic"']
    equal: [job, attacker]

receivers:
  - name: pager
    webhook_configs:
      - url: http://127.0.0.1:5001/pager
  - name: chat
    webhook_configs:
      - url: http://127.0.0.1:5001/chat
