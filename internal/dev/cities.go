package dev

// city gives a region its name and coordinates.
type city struct {
	region              string
	latitude, longitude float64
}

// cities are used in order. A directory counts on that, so add only at the end.
var cities = []city{
	{"us-east", 38.91, -77.04},      // Washington
	{"eu-west", 53.35, -6.26},       // Dublin
	{"ap-south", 19.08, 72.88},      // Mumbai
	{"us-west", 37.77, -122.42},     // San Francisco
	{"ap-northeast", 35.68, 139.69}, // Tokyo
	{"sa-east", -23.55, -46.63},     // São Paulo
	{"eu-central", 50.11, 8.68},     // Frankfurt
	{"ap-southeast", 1.35, 103.82},  // Singapore
	{"au-east", -33.87, 151.21},     // Sydney
	{"af-south", -33.92, 18.42},     // Cape Town
	{"ca-east", 45.50, -73.57},      // Montreal
	{"eu-north", 59.33, 18.07},      // Stockholm
	{"me-east", 25.20, 55.27},       // Dubai
	{"ap-east", 22.32, 114.17},      // Hong Kong
	{"us-central", 41.88, -87.63},   // Chicago
	{"eu-south", 45.46, 9.19},       // Milan
	{"af-west", 6.52, 3.38},         // Lagos
	{"sa-west", -33.45, -70.67},     // Santiago
	{"kr-central", 37.57, 126.98},   // Seoul
	{"uk-south", 51.51, -0.13},      // London
	{"mx-central", 19.43, -99.13},   // Mexico City
	{"af-east", -1.29, 36.82},       // Nairobi
	{"id-west", -6.21, 106.85},      // Jakarta
	{"ca-west", 49.28, -123.12},     // Vancouver
	{"eu-east", 52.23, 21.01},       // Warsaw
	{"nz-north", -36.85, 174.76},    // Auckland
	{"af-north", 30.04, 31.24},      // Cairo
	{"us-south", 32.78, -96.80},     // Dallas
	{"eu-southwest", 40.42, -3.70},  // Madrid
	{"sa-north", 4.71, -74.07},      // Bogotá
	{"au-west", -31.95, 115.86},     // Perth
	{"tr-west", 41.01, 28.98},       // Istanbul
	{"th-central", 13.76, 100.50},   // Bangkok
	{"sa-south", -34.60, -58.38},    // Buenos Aires
	{"is-west", 64.15, -21.94},      // Reykjavík
	{"us-pacific", 21.31, -157.86},  // Honolulu
}
