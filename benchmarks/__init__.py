"""Each measures fermloop beside a peer, in the same run. See docs/performance.md."""
