# docs/runbook.md says what to do about each alert. Test changes with: promtool test rules alerts_test.yml
groups:
  - name: spaam
    rules:
      - record: feed:spaam_link_confidence:mean5m
        # Without the filter, five minutes with no links would put NaN into the hour's average.
        expr: |
          sum by (feed) (rate(spaam_link_confidence_total[5m]))
          / (sum by (feed) (rate(spaam_links_total[5m])) > 0)

      - alert: SpaamDown
        expr: absent(spaam_ready == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No spaam instance is ready, so nothing is tracked."
          runbook: docs/runbook.md#spaamdown

      - alert: SpaamInstanceNotReady
        expr: spaam_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Instance {{ $labels.instance }} is running but not ready."
          runbook: docs/runbook.md#spaaminstancenotready

      - alert: SpaamFeedLagging
        expr: |
          max by (feed) (spaam_feed_behind_seconds) > 15
          and on (feed) time() - spaam_last_frame_timestamp_seconds < 60
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Frames of feed {{ $labels.feed }} wait {{ $value | humanizeDuration }} for their turn."
          runbook: docs/runbook.md#spaamfeedlagging

      - alert: SpaamBacklog
        expr: max by (partition) (spaam_consumer_lag_messages) > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} messages wait in partition {{ $labels.partition }}."
          runbook: docs/runbook.md#spaambacklog

      - alert: SpaamFeedSilent
        expr: time() - max by (feed) (spaam_last_frame_timestamp_seconds) > 30
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Feed {{ $labels.feed }} has sent nothing for {{ $value | humanizeDuration }}, and did not end."
          runbook: docs/runbook.md#spaamfeedsilent

      - alert: SpaamEffortReduced
        expr: |
          min by (feed) (spaam_effort_level) < 3
          and on (feed) time() - spaam_last_frame_timestamp_seconds < 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Feed {{ $labels.feed }} is tracked at effort {{ $value }} of 3, with more identity errors."
          runbook: docs/runbook.md#spaameffortreduced

      - alert: SpaamDeadLetters
        expr: sum by (reason) (increase(spaam_rejected_messages_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Messages were rejected as {{ $labels.reason }}."
          runbook: docs/runbook.md#spaamdeadletters

      - alert: SpaamConfidenceFalling
        expr: |
          (
            feed:spaam_link_confidence:mean5m < 0.7
            or feed:spaam_link_confidence:mean5m < avg_over_time(feed:spaam_link_confidence:mean5m[1h]) - 0.1
          )
          and sum by (feed) (increase(spaam_links_total[5m])) > 500
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Mean link confidence of feed {{ $labels.feed }} is down to {{ $value | printf "%.2f" }}.'
          runbook: docs/runbook.md#spaamconfidencefalling

      - alert: SpaamLinksLikelyWrong
        expr: spaam_wrong_link_ratio > 0.025 and on (feed) spaam_live_tracks > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "About {{ $value | humanizePercentage }} of the links of feed {{ $labels.feed }} are wrong."
          runbook: docs/runbook.md#spaamlinkslikelywrong

      - alert: SpaamFeedRefused
        expr: |
          sum by (feed) (increase(spaam_feed_rejected_total[2m])) > 0
          and sum by (feed) (increase(spaam_frames_total[2m])) == 0
          or sum by (feed) (spaam_feed_rejected_total) > 0 and sum by (feed) (spaam_frames_total) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Every frame of feed {{ $labels.feed }} is refused."
          runbook: docs/runbook.md#spaamfeedrefused

      - alert: SpaamConsumerNotReady
        expr: spaam_alerts_ready == 0 or spaam_archive_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Consumer {{ $labels.instance }} is running but not ready."
          runbook: docs/runbook.md#spaamconsumernotready

      - alert: SpaamConsumerBehind
        expr: spaam_alerts_consumer_lag_messages > 120 or spaam_archive_consumer_lag_messages > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} messages of segments wait for {{ $labels.instance }}."
          runbook: docs/runbook.md#spaamconsumerbehind

      - alert: SpaamSegmentsUnusable
        expr: |
          increase(spaam_alerts_bad_messages_total[15m]) > 0
          or increase(spaam_archive_bad_messages_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Consumer {{ $labels.instance }} could not use some messages of segments."
          runbook: docs/runbook.md#spaamsegmentsunusable

      - alert: SpaamRulesUnused
        expr: spaam_alerts_rules_stale > 0 or max by (instance) (spaam_alerts_misfit_rules) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Instance {{ $labels.instance }} cannot use some of its rules."
          runbook: docs/runbook.md#spaamrulesunused

      - alert: SpaamWebhookFailing
        expr: |
          sum by (outcome) (increase(spaam_alerts_webhook_requests_total{outcome="failed"}[2m])) > 0
          or sum by (outcome) (increase(spaam_alerts_webhook_requests_total{outcome="refused"}[15m])) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "Events do not reach the webhook: {{ $labels.outcome }}."
          runbook: docs/runbook.md#spaamwebhookfailing

      - alert: SpaamArchiveFailing
        expr: increase(spaam_archive_failures_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Instance {{ $labels.instance }} cannot write or tidy its archive."
          runbook: docs/runbook.md#spaamarchivefailing
