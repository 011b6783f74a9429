"""What plugs into the hooks: the journal, OpenTelemetry, progress and the call-tree page."""
