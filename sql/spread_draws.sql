-- The estimates line up with the draws. This gives each stored row that of its own draw.
CREATE TABLE estimated_draws AS
SELECT {{unit}}, resource, estimates.propensity FROM draws POSITIONAL JOIN store.estimates;

CREATE OR REPLACE TABLE store.estimates AS
SELECT estimated_draws.propensity
FROM store.events JOIN estimated_draws USING ({{unit}}, resource)
ORDER BY events.rowid;
