format: 1
name: Copper flotation circuit
unit: t/h
components: [Cu, Zn, Fe]
nodes:
  sump: mixer
  rougher: unit
  scavenger: unit
  regrind: mixer
  cleaner: unit
  recleaner: unit
streams:
  feed: {to: sump, sigma: 1%}
  rougher_feed: {from: sump, to: rougher}
  rougher_conc: {from: rougher, to: regrind}
  rougher_tail: {from: rougher, to: scavenger}
  scavenger_conc: {from: scavenger, to: sump}
  tailings: {from: scavenger}
  cleaner_feed: {from: regrind, to: cleaner}
  cleaner_conc: {from: cleaner, to: recleaner}
  cleaner_tail: {from: cleaner, to: sump}
  recleaner_tail: {from: recleaner, to: regrind}
  concentrate: {from: recleaner}
meters:
  feed.Cu: {sigma: 2%}
  feed.Zn: {sigma: 2%}
  feed.Fe: {sigma: 2%}
  rougher_feed.Cu: {sigma: 2%}
  rougher_feed.Zn: {sigma: 2%}
  rougher_feed.Fe: {sigma: 2%}
  rougher_conc.Cu: {sigma: 2%}
  rougher_conc.Zn: {sigma: 2%}
  rougher_conc.Fe: {sigma: 2%}
  rougher_tail.Cu: {sigma: 2%}
  rougher_tail.Zn: {sigma: 2%}
  rougher_tail.Fe: {sigma: 2%}
  scavenger_conc.Cu: {sigma: 2%}
  scavenger_conc.Zn: {sigma: 2%}
  scavenger_conc.Fe: {sigma: 2%}
  tailings.Cu: {sigma: 2%}
  tailings.Zn: {sigma: 2%}
  tailings.Fe: {sigma: 2%}
  cleaner_feed.Cu: {sigma: 2%}
  cleaner_feed.Zn: {sigma: 2%}
  cleaner_feed.Fe: {sigma: 2%}
  cleaner_conc.Cu: {sigma: 2%}
  cleaner_conc.Zn: {sigma: 2%}
  cleaner_conc.Fe: {sigma: 2%}
  cleaner_tail.Cu: {sigma: 2%}
  cleaner_tail.Zn: {sigma: 2%}
  cleaner_tail.Fe: {sigma: 2%}
  recleaner_tail.Cu: {sigma: 2%}
  recleaner_tail.Zn: {sigma: 2%}
  recleaner_tail.Fe: {sigma: 2%}
  concentrate.Cu: {sigma: 2%}
  concentrate.Zn: {sigma: 2%}
  concentrate.Fe: {sigma: 2%}
definitions:
  recovery: concentrate*concentrate.Cu/(feed*feed.Cu)
