-- The stored rows before a time, and their clicks.
SELECT count(*), coalesce(sum(click), 0) FROM store.events WHERE time < {{time}}
