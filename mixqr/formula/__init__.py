"""From a formula and a table to a Design: bar terms, R spellings, missing rows and matrices."""
