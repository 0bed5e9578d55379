# Any entry with a _target_ is a Lightning callback.
checkpoint_every_s: 2.0 # longer if writing would take over 5% of the time
