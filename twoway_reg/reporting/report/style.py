"""The report's style sheet. Whatever has a colour has a word or a shape too."""

STYLE = """
:root { color-scheme: light; }
* { box-sizing: border-box; }
body { margin: 0; color: #1a1a1a; background: #fff; overflow-wrap: anywhere;
  font: 16px/1.45 system-ui, -apple-system, "Segoe UI", Roboto, Arial, sans-serif; }
main { max-width: 62rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; }
h1 { font-size: 1.7rem; line-height: 1.2; margin: 0 0 1rem; }
h2 { font-size: 1.25rem; margin: 2rem 0 .5rem; padding-bottom: .2rem; border-bottom: 2px solid; }
h3 { font-size: 1.05rem; margin: 0 0 .2rem; }
h1, h2, h3, summary { break-after: avoid; }
p, ul { margin: .5rem 0; max-width: 48rem; }
ul { padding-left: 1.2rem; }
small, .aside { color: #555; font-size: .875rem; }
.aside { margin: .1rem 0 .3rem; }
.badge { display: inline-block; border: 1px solid; border-radius: .3rem; padding: 0 .4rem;
  font-size: .8rem; vertical-align: .1rem; }
.alert { border: 3px solid #a32d00; background: #fff4ee; padding: .3rem 1rem; margin: 1rem 0; }
.alert h2 { border: 0; margin: .5rem 0 0; }
.caution { border-left: 4px solid #b57a00; background: #fff8e6; padding: .3rem .6rem;
  font-size: .875rem; max-width: none; break-inside: avoid; }
.short p { font-size: 1.1rem; }
.overview { display: grid; grid-template-columns: 1fr 1fr; gap: 0 2.5rem; }
.overview table { border-collapse: collapse; }
.overview th, .overview td { text-align: left; vertical-align: top; padding: .15rem 1rem .15rem 0; }
.overview th { white-space: nowrap; }
.whole { display: inline-block; }
.failed { color: #a32d00; }
.metric { border-top: 1px solid #ccc; padding: .7rem 0; break-inside: avoid; }
.row { display: grid; grid-template-columns: 13.5rem 1fr 15.5rem 11.5rem; gap: 0 .8rem;
  align-items: center; min-height: 1.7rem; font-size: .93rem; }
.figure, .verdict { font-variant-numeric: tabular-nums; }
.figure small, .verdict small { display: inline-block; }
.verdict small { margin-left: .3rem; }
.bar { display: block; width: 100%; height: 1.7rem; padding: 0 .5rem; overflow: visible;
  color: #005a8d; }
.bar svg { overflow: visible; }
.launch .bar { color: #a34700; }
.zero { stroke: #777; }
.range { stroke: currentColor; stroke-width: 2.5; }
.launch .range { stroke-dasharray: 5 2; }
.mark { stroke: currentColor; stroke-width: 2; fill: #fff; }
.clear .mark { fill: currentColor; }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(17rem, 100%), 1fr));
  gap: .8rem 1.5rem; align-items: end; }
figure { margin: 0; break-inside: avoid; }
figcaption { font-weight: 600; }
img { display: block; width: 100%; max-width: 26rem; }
details { margin: .8rem 0; }
summary { cursor: pointer; font-weight: 600; }
main > details { margin-top: 1.2rem; }
@media screen and (max-width: 54rem) {
  .overview { display: block; }
  .row { grid-template-columns: minmax(0, 1fr) auto; margin: .45rem 0; }
  .row .label { grid-area: 1 / 1; }
  .row .verdict { grid-area: 1 / 2 / 3 / 3; text-align: right; }
  .row .verdict small { display: block; }
  .row .figure { grid-area: 2 / 1; }
  .row .bar { grid-area: 3 / 1 / 4 / 3; height: 1.2rem; }
}
@page { margin: 15mm; }
@media print {
  html { font-size: 11.5px; }
  body { font-size: 1rem; }
  main { max-width: none; padding: 0; }
  details::details-content { content-visibility: visible; }
  summary { list-style: none; }
}
"""
