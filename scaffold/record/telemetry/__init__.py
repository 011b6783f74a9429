"""The parts behind `record.tracing` and `record.otlp`."""
