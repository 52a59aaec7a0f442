package console

import (
	"fmt"
	"math"
	"slices"
	"unicode/utf8"

	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// The map's geometry, in the units of its viewBox in page.html.
const (
	chartWidth  = 760.0
	chartHeight = 300.0
	chartMargin = 60.0
	// maxZoom is the units to a degree at which the coastline gets too coarse.
	maxZoom = 8.0
	// pinRoom is the side of the square that a region's sign keeps to itself.
	pinRoom     = 18.0
	labelHeight = 13.0
	letterWidth = 6.8
	maxLabel    = 28
	maxHalo     = 40.0
	maxArcs     = 12
	// fewPins is how many can have their labels enlarged on a narrow screen.
	fewPins = 6
)

// chart is the map: land, a pin for each region and an arc for each of the largest flows.
type chart struct {
	Land   box
	Pins   []pin
	Arcs   []arc
	Sparse bool
}

type box struct{ X, Y, W, H float64 }

func (b box) overlaps(o box) bool {
	return b.X < o.X+o.W && o.X < b.X+b.W && b.Y < o.Y+o.H && o.Y < b.Y+b.H
}

func (b box) covers(others []box) (n int) {
	for _, o := range others {
		if b.overlaps(o) {
			n++
		}
	}
	return n
}

func (b box) onChart() bool {
	return b.X >= 0 && b.Y >= 0 && b.X+b.W <= chartWidth && b.Y+b.H <= chartHeight
}

type pin struct {
	Name  string
	State state
	X, Y  float64
	// Halo is the radius of a disc whose area is the region's share of all accesses.
	Halo  float64
	Label label
}

// label is placed relative to its pin. It has no text if there was no room.
type label struct {
	Text, Anchor string
	X, Y         float64
}

type arc struct {
	Title, Path string
	Width       float64
}

// newChart gives the first regions the best places, so pass the troubled ones first.
func newChart(regions []regionRow, flows []flow) chart {
	c := chart{Land: frame(regions), Sparse: len(regions) <= fewPins}
	sources, pins := bySource(flows), map[string]pin{}
	var taken []box
	for _, r := range regions {
		spot := freeSpot(c.Land.X+(r.longitude+180)/360*c.Land.W, c.Land.Y+(90-r.latitude)/180*c.Land.H, taken)
		p := pin{Name: r.Name, State: r.State, X: tenths(spot.X + pinRoom/2), Y: tenths(spot.Y + pinRoom/2)}
		if share := sources[r.Name].share; share > 0 { // the pin covers the middle
			p.Halo = tenths(math.Sqrt(share*maxHalo*maxHalo + pinRoom*pinRoom/4))
		}
		c.Pins, pins[r.Name], taken = append(c.Pins, p), p, append(taken, spot)
	}
	for i := range c.Pins {
		taken = c.Pins[i].placeLabel(taken)
	}
	slices.Reverse(c.Pins) // the last is drawn on top
	for _, f := range flows {
		from, fromKnown := pins[f.from]
		to, toKnown := pins[f.to]
		if fromKnown && toKnown && f.from != f.to && len(c.Arcs) < maxArcs {
			c.Arcs = append(c.Arcs, newArc(from, to, f))
		}
	}
	return c
}

// frame returns where the whole world goes, for the regions to fill the map.
func frame(regions []regionRow) box {
	west, east, south, north := 180.0, -180.0, 90.0, -90.0
	for _, r := range regions {
		west, east, south, north = min(west, r.longitude), max(east, r.longitude), min(south, r.latitude), max(north, r.latitude)
	}
	zoom := min((chartWidth-3*chartMargin)/max(east-west, 1), (chartHeight-2*chartMargin)/max(north-south, 1), maxZoom)
	zoom = max(zoom, chartWidth/360)
	w, h := 360*zoom, 180*zoom
	x, y := chartWidth/2-((west+east)/2+180)*zoom, chartHeight/2-(90-(south+north)/2)*zoom
	return box{tenths(min(max(x, chartWidth-w), 0)), tenths(min(max(y, chartHeight-h), 0)), tenths(w), tenths(h)}
}

// freeSpot spirals out from a point until a pin hides no other.
func freeSpot(x, y float64, taken []box) box {
	const tries, goldenAngle = 1000, 2.39996
	for i := range tries {
		sin, cos := math.Sincos(float64(i) * goldenAngle)
		away := 4 * math.Sqrt(float64(i))
		if spot := (box{x + away*cos - pinRoom/2, y + away*sin - pinRoom/2, pinRoom, pinRoom}); spot.onChart() && spot.covers(taken) == 0 {
			return spot
		}
	}
	return box{x - pinRoom/2, y - pinRoom/2, pinRoom, pinRoom}
}

// placeLabel tries below, right, left and above. A region in trouble is named even
// without room, wherever that covers least.
func (p *pin) placeLabel(taken []box) []box {
	text, least := show.Clip(p.Name, maxLabel), 1
	if p.State.Level != fine {
		text += ": " + p.State.Text
	}
	if p.State.Level > fine {
		least = math.MaxInt
	}
	const off = pinRoom/2 + 2
	w := letterWidth * float64(utf8.RuneCountInString(text))
	var best box
	for _, side := range []struct {
		anchor       string
		x, left, top float64
	}{{"middle", 0, -w / 2, off}, {"start", off, off, -labelHeight / 2}, {"end", -off, -off - w, -labelHeight / 2}, {"middle", 0, -w / 2, -off - labelHeight}} {
		if room := (box{p.X + side.left, p.Y + side.top, w, labelHeight}); room.onChart() && room.covers(taken) < least {
			best, least, p.Label = room, room.covers(taken), label{text, side.anchor, side.x, side.top + labelHeight/2}
		}
	}
	return append(taken, best)
}

// newArc bends to its left, so that flows in opposite directions stay apart, and stops
// short of the pin, to leave room for its arrowhead.
func newArc(from, to pin, f flow) arc {
	const bend, gap = 0.18, 17.0
	viaX, viaY := (from.X+to.X)/2+bend*(to.Y-from.Y), (from.Y+to.Y)/2-bend*(to.X-from.X)
	short := min(gap/max(math.Hypot(to.X-viaX, to.Y-viaY), 1), 0.9)
	return arc{
		Title: fmt.Sprintf("%s of accesses: from %s to ranges of %s", share(f.share), f.from, f.to),
		Path:  fmt.Sprintf("M%.1f %.1fQ%.1f %.1f %.1f %.1f", from.X, from.Y, viaX, viaY, to.X+short*(viaX-to.X), to.Y+short*(viaY-to.Y)),
		Width: tenths(min(0.8+10*f.share, 4.5)),
	}
}

func tenths(x float64) float64 { return math.Round(10*x) / 10 }
