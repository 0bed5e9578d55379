mode: auto # online if logged in, else offline; or online, offline, disabled
project: ${oc.env:WANDB_PROJECT,eisdl}
entity: null
group: null # null: the sweep's name, else the run's
tags: []
timeout_s: 30.0 # how long to wait for an unresponsive server before going offline
