"""What a cache can say about its traffic: the hit-rate curve, hot keys, and replays of traces."""
