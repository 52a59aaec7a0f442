package evaluation

import (
	"math"
	"math/rand/v2"
)

// rejectionFrom is the least mean for which transformed rejection is valid.
const rejectionFrom = 10

// poisson draws from a Poisson distribution. For all but small means it uses
// Hörmann's transformed rejection (PTRS), whose cost does not grow with the
// mean; the constants are that method's.
type poisson struct {
	mean, logMean  float64
	a, b           float64 // the shape of the hat function
	scale, squeeze float64 // the hat's area, and the bound for quick acceptance
}

func newPoisson(mean float64) poisson {
	b := 0.931 + 2.53*math.Sqrt(mean)
	return poisson{
		mean: mean, logMean: math.Log(mean),
		a: -0.059 + 0.02483*b, b: b,
		scale: 1.1239 + 1.1328/(b-3.4), squeeze: 0.9277 - 3.6224/(b-2),
	}
}

func (p *poisson) draw(rng *rand.Rand) float64 {
	if p.mean < rejectionFrom {
		return p.countArrivals(rng)
	}
	for { // at least three rounds in four accept
		u, v := rng.Float64()-0.5, rng.Float64()
		edge := 0.5 - math.Abs(u)
		k := math.Floor((2*p.a/edge+p.b)*u + p.mean + 0.43)
		if edge >= 0.07 && v <= p.squeeze {
			return k
		}
		if k < 0 || (edge < 0.013 && v > edge) {
			continue
		}
		logFactorial, _ := math.Lgamma(k + 1)
		if math.Log(v*p.scale/(p.a/(edge*edge)+p.b)) <= k*p.logMean-p.mean-logFactorial {
			return k
		}
	}
}

// countArrivals counts the exponential gaps that fit in the mean.
func (p *poisson) countArrivals(rng *rand.Rand) float64 {
	var k float64
	for t := rng.ExpFloat64(); t < p.mean; t += rng.ExpFloat64() {
		k++
	}
	return k
}
