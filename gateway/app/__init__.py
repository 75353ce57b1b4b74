"""The start of the Home Assistant app: from its form to a running gateway. config.yaml is its manifest."""
