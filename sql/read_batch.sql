-- The rows at positions [start, stop) in time order.
SELECT {{columns}} FROM {{table}} WHERE rowid >= {{start}} AND rowid < {{stop}}
