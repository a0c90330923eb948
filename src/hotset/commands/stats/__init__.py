"""What the server measures and reports about itself.

- `stopwatch`: times one client's commands
- `meter`: one thread's histograms of those times
- `timings`: their sums over all threads
- `observer`: passes commands to the next two, without their passwords
- `slowlog`: the latest slow requests
- `monitors`: MONITOR's feed
- `status`: the figures for INFO, the dashboard and Prometheus
"""
