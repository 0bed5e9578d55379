mode: auto # as wandb is set, and offline if not logged in; or online, offline, disabled
project: ${oc.env:WANDB_PROJECT,eisdl}
entity: null
name: null # null: WANDB_NAME, else the overrides that set the job apart
group: null # null: WANDB_RUN_GROUP, else the sweep's folder or the run's
tags: [] # beside those in WANDB_TAGS
timeout_s: 15.0 # the wait for the server before going offline; final uploads get four times this
