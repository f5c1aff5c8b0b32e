-- Whether a text column holds only ISO 8601 times, and whether all or any of them state a zone.
SELECT bool_and(is_iso(cell)), bool_and(iso_has_zone(cell)), bool_or(iso_has_zone(cell))
FROM (SELECT {{text}} AS cell FROM {{view}} WHERE fault IS NULL)
