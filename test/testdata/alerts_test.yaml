rule_files: [../../deploy/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a gateway in good health, with strangers failing
    interval: 1m
    input_series:
      - {series: 'epdg_ready', values: 1x20}
      - {series: 'epdg_attaches_total{result="up"}', values: 0+100x20}
      - {series: 'epdg_attaches_total{result="10500"}', values: 0+1x20}
      - {series: 'epdg_attaches_total{result="24"}', values: 0+900x20}
      - {series: 'epdg_packets_total{direction="uplink"}', values: 0+1000000x20}
      - {series: 'epdg_drops_total{reason="send_failed"}', values: 0+100x20}
      - {series: 'epdg_drops_total{reason="unknown_spi"}', values: 0+1000000x20}
      - {series: 'epdg_certificate_expiry_timestamp_seconds', values: 9000000x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}
  - name: everything at fault
    interval: 1m
    input_series:
      - {series: 'up{job="epdg"}', values: 0+0x20}
      - {series: 'epdg_ready', values: 0+0x20}
      - {series: 'epdg_aaa_peer_up{peer="a"}', values: 0+0x20}
      - {series: 'epdg_pgw_peer_up{peer="b"}', values: 0+0x20}
      - {series: 'epdg_attaches_total{result="up"}', values: 0+100x20}
      - {series: 'epdg_attaches_total{result="10500"}', values: 0+10x20}
      - {series: 'epdg_attach_stage_seconds_bucket{stage="total",le="2.5"}', values: 0+50x20}
      - {series: 'epdg_attach_stage_seconds_bucket{stage="total",le="5"}', values: 0+100x20}
      - {series: 'epdg_attach_stage_seconds_bucket{stage="total",le="+Inf"}', values: 0+100x20}
      - {series: 'epdg_pool_used{apn="ims"}', values: 95x20}
      - {series: 'epdg_pool_size{apn="ims"}', values: 100x20}
      - {series: 'epdg_tunnels', values: 95x20}
      - {series: 'epdg_tunnel_limit', values: 100x20}
      - {series: 'epdg_packets_total{direction="uplink"}', values: 0+1000000x20}
      - {series: 'epdg_drops_total{reason="send_failed"}', values: 0+2000x20}
      - {series: 'epdg_certificate_expiry_timestamp_seconds', values: 90000x20}
      - {series: 'epdg_reload_failed', values: 1x20}
      - {series: 'epdg_records_lost_total', values: 0+1x20}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 20m, exp_samples: [{value: 12}]}
