rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: one ready instance is enough, and none is an outage
    interval: 1m
    input_series:
      - {series: 'spaam_ready{instance="a"}', values: 1x10 stale}
      - {series: 'spaam_ready{instance="b"}', values: 0x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: SpaamInstanceNotReady, exp_alerts: []}
      - eval_time: 6m
        alertname: SpaamInstanceNotReady
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations:
              summary: Instance b is running but not ready.
              runbook: docs/runbook.md#spaaminstancenotready
      - {eval_time: 10m, alertname: SpaamDown, exp_alerts: []}
      - eval_time: 14m
        alertname: SpaamDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No spaam instance is ready, so nothing is tracked.
              runbook: docs/runbook.md#spaamdown

  - name: a lasting delay alerts, but not a spike or a closed feed's last value
    interval: 1m
    input_series:
      - {series: 'spaam_feed_behind_seconds{feed="slow"}', values: 0 0 40x10}
      - {series: 'spaam_last_frame_timestamp_seconds{feed="slow"}', values: 0+60x12}
      - {series: 'spaam_feed_behind_seconds{feed="spike"}', values: 0 0 0 0 0 40 0x6}
      - {series: 'spaam_last_frame_timestamp_seconds{feed="spike"}', values: 0+60x12}
      - {series: 'spaam_feed_behind_seconds{feed="closed"}', values: 40x12}
    alert_rule_test:
      - {eval_time: 3m, alertname: SpaamFeedLagging, exp_alerts: []}
      - eval_time: 5m
        alertname: SpaamFeedLagging
        exp_alerts:
          - exp_labels: {severity: critical, feed: slow}
            exp_annotations:
              summary: Frames of feed slow wait 40s for their turn.
              runbook: docs/runbook.md#spaamfeedlagging

  - name: a backlog alerts unless it drains
    interval: 1m
    input_series:
      - {series: 'spaam_consumer_lag_messages{partition="0"}', values: 500x10}
      - {series: 'spaam_consumer_lag_messages{partition="1"}', values: 500 300 100 0x7}
    alert_rule_test:
      - {eval_time: 4m, alertname: SpaamBacklog, exp_alerts: []}
      - eval_time: 6m
        alertname: SpaamBacklog
        exp_alerts:
          - exp_labels: {severity: warning, partition: "0"}
            exp_annotations:
              summary: 500 messages wait in partition 0.
              runbook: docs/runbook.md#spaambacklog

  - name: a feed that stops alerts, but not one that ends or moves to another instance
    interval: 1m
    input_series:
      - {series: 'spaam_last_frame_timestamp_seconds{feed="lost"}', values: 0 60 120x8}
      - {series: 'spaam_last_frame_timestamp_seconds{feed="ended"}', values: 0 60 120 stale}
      - {series: 'spaam_last_frame_timestamp_seconds{feed="moved", instance="a"}', values: 0 60x9}
      - {series: 'spaam_last_frame_timestamp_seconds{feed="moved", instance="b"}', values: _ _ 120+60x8}
    alert_rule_test:
      - {eval_time: 2m, alertname: SpaamFeedSilent, exp_alerts: []}
      - eval_time: 4m
        alertname: SpaamFeedSilent
        exp_alerts:
          - exp_labels: {severity: critical, feed: lost}
            exp_annotations:
              summary: Feed lost has sent nothing for 2m 0s, and did not end.
              runbook: docs/runbook.md#spaamfeedsilent

  - name: reduced effort alerts until it recovers
    interval: 1m
    input_series:
      - {series: 'spaam_effort_level{feed="north"}', values: 3 3 1 1 1 1 3 3}
      - {series: 'spaam_last_frame_timestamp_seconds{feed="north"}', values: 0+60x8}
      - {series: 'spaam_effort_level{feed="closed"}', values: 1x8}
    alert_rule_test:
      - {eval_time: 3m, alertname: SpaamEffortReduced, exp_alerts: []}
      - eval_time: 5m
        alertname: SpaamEffortReduced
        exp_alerts:
          - exp_labels: {severity: warning, feed: north}
            exp_annotations:
              summary: Feed north is tracked at effort 1 of 3, with more identity errors.
              runbook: docs/runbook.md#spaameffortreduced
      - {eval_time: 7m, alertname: SpaamEffortReduced, exp_alerts: []}

  - name: a single dead letter alerts for five minutes
    interval: 1m
    input_series:
      - {series: 'spaam_rejected_messages_total{reason="bad_json"}', values: 0 0 0 1x10}
      - {series: 'spaam_rejected_messages_total{reason="late"}', values: 7x13}
    alert_rule_test:
      - {eval_time: 2m, alertname: SpaamDeadLetters, exp_alerts: []}
      - eval_time: 4m
        alertname: SpaamDeadLetters
        exp_alerts:
          - exp_labels: {severity: warning, reason: bad_json}
            exp_annotations:
              summary: Messages were rejected as bad_json.
              runbook: docs/runbook.md#spaamdeadletters
      - {eval_time: 10m, alertname: SpaamDeadLetters, exp_alerts: []}

  - name: confidence alerts when it falls, but not when it is steady or rests on few links
    interval: 1m
    input_series:
      - {series: 'spaam_links_total{feed="falling"}', values: 0+1000x80}
      - {series: 'spaam_link_confidence_total{feed="falling"}', values: 0+980x60 59600+800x19}
      - {series: 'spaam_links_total{feed="steady"}', values: 0+1000x80}
      - {series: 'spaam_link_confidence_total{feed="steady"}', values: 0+800x80}
      - {series: 'spaam_links_total{feed="sparse"}', values: 0+10x80}
      - {series: 'spaam_link_confidence_total{feed="sparse"}', values: 0+5x80}
    alert_rule_test:
      - {eval_time: 59m, alertname: SpaamConfidenceFalling, exp_alerts: []}
      - eval_time: 72m
        alertname: SpaamConfidenceFalling
        exp_alerts:
          - exp_labels: {severity: warning, feed: falling}
            exp_annotations:
              summary: Mean link confidence of feed falling is down to 0.80.
              runbook: docs/runbook.md#spaamconfidencefalling

  - name: confidence that is low from the start alerts too
    interval: 1m
    input_series:
      - {series: 'spaam_links_total{feed="north"}', values: 0+1000x20}
      - {series: 'spaam_link_confidence_total{feed="north"}', values: 0+600x20}
    alert_rule_test:
      - eval_time: 12m
        alertname: SpaamConfidenceFalling
        exp_alerts:
          - exp_labels: {severity: warning, feed: north}
            exp_annotations:
              summary: Mean link confidence of feed north is down to 0.60.
              runbook: docs/runbook.md#spaamconfidencefalling

  - name: a feed that is refused whole alerts, from its start or later, but not one with some bad frames
    interval: 30s
    input_series:
      - {series: 'spaam_feed_rejected_total{feed="never"}', values: 40x20}
      - {series: 'spaam_frames_total{feed="never"}', values: 0x20}
      - {series: 'spaam_feed_rejected_total{feed="later"}', values: 0 0 0+60x18}
      - {series: 'spaam_frames_total{feed="later"}', values: 0 60 120x18}
      - {series: 'spaam_feed_rejected_total{feed="some"}', values: 0+2x20}
      - {series: 'spaam_frames_total{feed="some"}', values: 9+58x20}
    alert_rule_test:
      - eval_time: 6m
        alertname: SpaamFeedRefused
        exp_alerts:
          - exp_labels: {severity: critical, feed: never}
            exp_annotations:
              summary: "Every frame of feed never is refused."
              runbook: docs/runbook.md#spaamfeedrefused
          - exp_labels: {severity: critical, feed: later}
            exp_annotations:
              summary: "Every frame of feed later is refused."
              runbook: docs/runbook.md#spaamfeedrefused

  - name: consumers that are stuck or behind alert, and a ready one does not stand in for the service
    interval: 30s
    input_series:
      - {series: 'spaam_alerts_ready{instance="a"}', values: 1x20}
      - {series: 'spaam_archive_ready{instance="b"}', values: 0x20}
      - {series: 'spaam_alerts_consumer_lag_messages{instance="a"}', values: 500x20}
      - {series: 'spaam_archive_consumer_lag_messages{instance="b"}', values: 500 300 0x18}
    alert_rule_test:
      - {eval_time: 4m, alertname: SpaamConsumerNotReady, exp_alerts: []}
      - eval_time: 6m
        alertname: SpaamConsumerNotReady
        exp_alerts:
          - exp_labels: {severity: critical, instance: b}
            exp_annotations:
              summary: "Consumer b is running but not ready."
              runbook: docs/runbook.md#spaamconsumernotready
      - eval_time: 6m
        alertname: SpaamConsumerBehind
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "500 messages of segments wait for a."
              runbook: docs/runbook.md#spaamconsumerbehind
      - eval_time: 6m
        alertname: SpaamDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No spaam instance is ready, so nothing is tracked."
              runbook: docs/runbook.md#spaamdown

  - name: unusable rules or segments, a failing archive, a webhook that stays down and one refusal alert
    interval: 30s
    input_series:
      - {series: 'spaam_alerts_rules_stale{instance="a"}', values: 0 1x20}
      - {series: 'spaam_alerts_misfit_rules{instance="b", feed="north"}', values: 0x20}
      - {series: 'spaam_alerts_bad_messages_total{instance="a"}', values: 0 0 1x18}
      - {series: 'spaam_archive_failures_total{instance="c"}', values: 0 0 1x18}
      - {series: 'spaam_alerts_webhook_requests_total{outcome="failed"}', values: 0+6x20}
      - {series: 'spaam_alerts_webhook_requests_total{outcome="refused"}', values: 0 0 1x18}
      - {series: 'spaam_alerts_webhook_requests_total{outcome="delivered"}', values: 0+6x20}
    alert_rule_test:
      - eval_time: 3m
        alertname: SpaamRulesUnused
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Instance a cannot use some of its rules."
              runbook: docs/runbook.md#spaamrulesunused
      - eval_time: 3m
        alertname: SpaamArchiveFailing
        exp_alerts:
          - exp_labels: {severity: critical, instance: c}
            exp_annotations:
              summary: "Instance c cannot write or tidy its archive."
              runbook: docs/runbook.md#spaamarchivefailing
      - eval_time: 5m
        alertname: SpaamWebhookFailing
        exp_alerts:
          - exp_labels: {severity: warning, outcome: failed}
            exp_annotations:
              summary: "Events do not reach the webhook: failed."
              runbook: docs/runbook.md#spaamwebhookfailing
          - exp_labels: {severity: warning, outcome: refused}
            exp_annotations:
              summary: "Events do not reach the webhook: refused."
              runbook: docs/runbook.md#spaamwebhookfailing
      - eval_time: 5m
        alertname: SpaamSegmentsUnusable
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Consumer a could not use some messages of segments."
              runbook: docs/runbook.md#spaamsegmentsunusable

  - name: a feed with many wrong links alerts, but not a good one or one that has ended
    interval: 30s
    input_series:
      - {series: 'spaam_wrong_link_ratio{feed="north"}', values: 0.06x10}
      - {series: 'spaam_wrong_link_ratio{feed="south"}', values: 0.008x10}
      - {series: 'spaam_wrong_link_ratio{feed="ended"}', values: 0.06x10}
      - {series: 'spaam_live_tracks{feed="north"}', values: 300x10}
      - {series: 'spaam_live_tracks{feed="south"}', values: 300x10}
      - {series: 'spaam_live_tracks{feed="ended"}', values: 0x10}
    alert_rule_test:
      - eval_time: 3m
        alertname: SpaamLinksLikelyWrong
        exp_alerts:
          - exp_labels: {severity: warning, feed: north}
            exp_annotations:
              summary: "About 6% of the links of feed north are wrong."
              runbook: docs/runbook.md#spaamlinkslikelywrong
