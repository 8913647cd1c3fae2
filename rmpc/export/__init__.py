"""Our margins and controllers, for use inside other tools."""
