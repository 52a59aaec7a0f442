package evaluation

import (
	"bytes"
	"fmt"
	"html"
	"math"
)

// The layout of a figure, in pixels.
const (
	width, height       = 640, 360
	plotLeft, plotRight = 56, 624
	plotTop, plotBottom = 84, 304
	maxBarWidth, barGap = 44, 3
)

// tick is the distance between grid lines, in map units.
const tick = 100

// A figure brings its own background, because an embedded image cannot tell
// what colour the page is. The bars' colours differ to colour-blind readers too.
const (
	paperColour = "#ffffff"
	inkColour   = "#24292f"
	gridColour  = "#d8dee4"
)

var series = [...]struct{ name, colour string }{
	{"random", "#9aa4af"},
	{"paper", "#e69f00"},
	{"optimal", "#0072b2"},
}

// bars returns the distances in the order of series.
func (r Result) bars() [len(series)]float64 {
	return [...]float64{r.Random, r.Paper, r.Optimal}
}

// canvas is an SVG document being written.
type canvas struct {
	bytes.Buffer
	top float64 // the distance at the top of the plot
}

func (f figure) svg() []byte {
	c := canvas{top: tick}
	for _, g := range f.groups {
		for _, v := range g.result.bars() {
			c.top = max(c.top, tick*math.Ceil(v/tick))
		}
	}
	fmt.Fprintf(&c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="Helvetica, Arial, sans-serif" fill="%s">`+"\n", width, height, inkColour)
	fmt.Fprintf(&c, "<title>%s</title>\n", html.EscapeString(f.title))
	fmt.Fprintf(&c, `<rect x="0.5" y="0.5" width="%d" height="%d" rx="6" fill="%s" stroke="%s"/>`+"\n", width-1, height-1, paperColour, gridColour)
	c.heading(f.title, f.groups[0].cfg.Reads)
	c.grid()
	span := float64(plotRight-plotLeft) / float64(len(f.groups))
	for i, g := range f.groups {
		c.group(g, plotLeft+span*(float64(i)+0.5), min(maxBarWidth, span/4))
	}
	c.text((plotLeft+plotRight)/2, height-14, 12, "middle", f.axis)
	c.WriteString("</svg>\n")
	return c.Bytes()
}

func (c *canvas) heading(title, reads string) {
	const margin, legendStep = 16, 72
	c.text(margin, 28, 16, "start", title)
	target := "nearest"
	if reads == Strong {
		target = "second nearest"
	}
	c.text(margin, 52, 12, "start", "Mean distance to the "+target+" copy (lower is better)")
	for i, s := range series {
		x := float64(plotRight - legendStep*(len(series)-i) + 8)
		c.rect(x, 42, 11, 11, s.colour)
		c.text(x+16, 52, 12, "start", s.name)
	}
}

func (c *canvas) grid() {
	for v := 0.0; v <= c.top; v += tick {
		c.rect(plotLeft, c.y(v), plotRight-plotLeft, 1, gridColour)
		c.text(plotLeft-8, c.y(v)+4, 12, "end", fmt.Sprintf("%.0f", v))
	}
}

func (c *canvas) group(g group, centre, barWidth float64) {
	for i, v := range g.result.bars() {
		x := centre + float64(i-1)*(barWidth+barGap)
		c.rect(x-barWidth/2, c.y(v)-16, barWidth, 16, paperColour) // keeps the grid out of the label
		c.rect(x-barWidth/2, c.y(v), barWidth, plotBottom-c.y(v), series[i].colour)
		c.text(x, c.y(v)-4, 12, "middle", fmt.Sprintf("%.0f", v))
	}
	c.text(centre, plotBottom+20, 12, "middle", g.label)
}

func (c *canvas) y(distance float64) float64 {
	return plotBottom - distance/c.top*(plotBottom-plotTop)
}

func (c *canvas) rect(x, y, w, h float64, colour string) {
	fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`+"\n", x, y, w, h, colour)
}

func (c *canvas) text(x, y float64, size int, anchor, s string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" font-size="%d" text-anchor="%s">%s</text>`+"\n", x, y, size, anchor, html.EscapeString(s))
}
