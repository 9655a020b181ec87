"""The law of a new response: ranges, centiles and draws."""
