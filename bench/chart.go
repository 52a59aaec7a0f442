package main

import (
	"bytes"
	"fmt"
	"html"
)

// The layout of the chart, in pixels.
const (
	chartWidth, chartTop, chartFoot = 720, 76, 10
	barsLeft, longestBar            = 116, 470
	barHeight, barStep, groupGap    = 12, 14, 12
)

// The chart brings its own background, as an image cannot tell the page's. The bars'
// colours differ to colour-blind readers too.
var barColours = []string{"#0072b2", "#9aa4af", "#e69f00", "#009e73", "#cc79a7"}

// drawChart draws a group of bars for each workload, scaled to its fastest system.
func drawChart(o *outcome) []byte {
	var svg bytes.Buffer
	text := func(x, y float64, attributes, words string) {
		fmt.Fprintf(&svg, `<text x="%.0f" y="%.0f"%s>%s</text>`+"\n", x, y, attributes, html.EscapeString(words))
	}
	bar := func(x, y, width float64, system int) {
		fmt.Fprintf(&svg, `<rect x="%.0f" y="%.0f" width="%.1f" height="%d" fill="%s"/>`+"\n", x, y, width, barHeight, barColours[system%len(barColours)])
	}
	const title = "Operations per second"
	group := len(o.systems)*barStep + groupGap
	height := chartTop + len(o.workloads)*group + chartFoot
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" `+
		`font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#24292f">`+"\n<title>%s</title>\n", chartWidth, height, title)
	fmt.Fprintf(&svg, `<rect x="0.5" y="0.5" width="%d" height="%d" rx="6" fill="#ffffff" stroke="#d8dee4"/>`+"\n", chartWidth-1, height-1)
	text(16, 28, ` font-size="16" font-weight="bold"`, title)
	text(16, 50, "", "Each workload has its own scale, from 0.")
	for j, sys := range o.systems {
		x := float64(chartWidth - 80*(len(o.systems)-j))
		bar(x, 40, barHeight, j)
		text(x+barHeight+5, 50, "", sys.name)
	}
	for i, w := range o.workloads {
		top, fastest := float64(chartTop+i*group), 0.0
		for _, sys := range o.systems {
			r, _ := o.result(w.name, sys.name)
			fastest = max(fastest, r.Rate)
		}
		text(barsLeft-10, top+float64(group-groupGap)/2+3, ` text-anchor="end" font-weight="bold"`, w.name)
		for j, sys := range o.systems {
			r, _ := o.result(w.name, sys.name)
			y, width, label := top+float64(j*barStep), longestBar*r.Rate/fastest, thousands(int(r.Rate+0.5))
			if etcd, ran := o.result(w.name, etcdSystem.name); ran && sys.name == kkvSystem.name {
				label += fmt.Sprintf(" (%.1f× etcd)", r.Rate/etcd.Rate)
			}
			bar(barsLeft, y, width, j)
			text(barsLeft+width+5, y+10, ` font-size="11"`, label)
		}
	}
	svg.WriteString("</svg>\n")
	return svg.Bytes()
}

func thousands(n int) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s,%03d", thousands(n/1000), n%1000)
}
