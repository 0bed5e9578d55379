# Your own table, instrument file or folder: data=files data.path=PATH. See docs/guides/read-files.md.
name: files
simulated: false

path: ??? # or a list: data.path=[a.csv,b.csv]
pattern: null # labels from each path: "data.pattern='{cell}/SoC_{soc}_*.csv'"
labels: null # a table of labels, with a file or spectrum column
columns: null # "data.columns='frequency=1,real=2,imag=3'"
frequencies: null # for files that have none: [1000,100,10], log:1000:10:3 or a file
unit: null # uohm, mohm, ohm, kohm or Mohm
sign: null # as-is, or flip if the files hold -Z''
encoding: null
skip_unreadable: false

load:
  _target_: eisdl.readers.read
  _convert_: all
  paths: ${..path}
  pattern: ${..pattern}
  labels: ${..labels}
  columns: ${..columns}
  frequencies: ${..frequencies}
  unit: ${..unit}
  sign: ${..sign}
  encoding: ${..encoding}
  skip_unreadable: ${..skip_unreadable}
