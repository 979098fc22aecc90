"""All that exists only for earlier releases. Nothing imports it but the package's `__init__`."""
