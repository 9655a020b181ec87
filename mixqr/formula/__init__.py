"""From a formula and a table to a Design: random-effects terms, R spellings, missing rows and matrices."""
