mode: auto # as wandb is set, and offline if not logged in; or online, offline, disabled
project: ${oc.env:WANDB_PROJECT,eisdl}
entity: null
group: null # null: the sweep's name, else the run's
tags: []
timeout_s: 15.0 # the wait for the server before going offline; final uploads get four times this
