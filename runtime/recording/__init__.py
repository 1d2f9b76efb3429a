"""The recording of a run: one SQLite file. See docs/recording.md."""
