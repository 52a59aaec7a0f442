package ycsb

import "math"

const (
	theta = 0.99
	// scrambledItems is how many ranks YCSB draws from before it hashes them onto the
	// keys. So the hottest key gets 3.8% of the operations, however many keys there are.
	scrambledItems = 10_000_000_000
)

// zipf draws ranks by the method of Gray and others, "Quickly Generating
// Billion-Record Synthetic Databases", as YCSB does.
type zipf struct{ items, zeta, second, eta float64 }

func newZipf(items uint64) zipf {
	z := zipf{items: float64(items), zeta: zeta(items), second: zeta(2)}
	z.eta = (1 - math.Pow(2/z.items, 1-theta)) / (1 - z.second/z.zeta)
	return z
}

// zeta sums 1/i^theta up to n. The tail is taken as an integral.
func zeta(n uint64) (sum float64) {
	const exact = 10_000
	for i := range min(n, exact) {
		sum += math.Pow(float64(i+1), -theta)
	}
	if n > exact {
		sum += (math.Pow(float64(n)+0.5, 1-theta) - math.Pow(exact+0.5, 1-theta)) / (1 - theta)
	}
	return sum
}

// rank turns u, uniform in [0, 1), into a rank from 0.
func (z *zipf) rank(u float64) uint64 {
	switch scaled := u * z.zeta; {
	case scaled < 1:
		return 0
	case scaled < z.second:
		return 1
	}
	return uint64(min(z.items*math.Pow(z.eta*u-z.eta+1, 1/(1-theta)), z.items-1))
}

// scramble is FNV-1a over the eight bytes of n.
func scramble(n uint64) uint64 {
	hash := uint64(0xcbf29ce484222325)
	for range 8 {
		hash = (hash ^ n&0xff) * 0x100000001b3
		n >>= 8
	}
	return hash
}
