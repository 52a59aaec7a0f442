package s3

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"strconv"
	"strings"

	"github.com/kinetickv/kinetickv/internal/s3/checksum"
	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/object"
)

// An object's or a part's Checksums map one algorithm's name to a value as S3 spells it:
// base64, and for a composite one "-" and the number of parts. An upload's map it to a type.
const (
	composite  = "COMPOSITE"
	fullObject = "FULL_OBJECT"

	sdkAlgorithmHeader = "X-Amz-Sdk-Checksum-Algorithm"
	algorithmHeader    = "X-Amz-Checksum-Algorithm"
	typeHeader         = "X-Amz-Checksum-Type"
)

// claim is the checksum that a request asks for, and what it says that is.
type claim struct {
	algorithm *checksum.Algorithm // nil for none
	value     string
	// trailing means that the value comes after the body.
	trailing bool
}

// claim reads the headers, all of which must agree on one algorithm.
func (c *call) claim() (claim claim, err error) {
	trailer := c.header("X-Amz-Trailer")
	names := []string{trailer, c.header(sdkAlgorithmHeader), c.header(algorithmHeader)}
	for _, algorithm := range checksum.All {
		if values, ok := c.r.Header[algorithm.Header]; ok {
			names, claim.value = append(names, algorithm.Name), values[0]
			if _, ok := algorithm.Decode(withoutCount(claim.value)); !ok || trailer != "" {
				return claim, fault.InvalidRequest.Errorf("%s must be a checksum in base64, and cannot go with a trailer.", strings.ToLower(algorithm.Header))
			}
		}
	}
	for _, name := range names {
		switch algorithm := checksum.Find(name); {
		case name == "":
		case algorithm == nil:
			return claim, fault.NotImplemented.Errorf("The checksum %.80q is not implemented.", name)
		case claim.algorithm != nil && claim.algorithm != algorithm:
			return claim, fault.InvalidRequest.Errorf("The request names two checksums, %s and %s.", claim.algorithm.Name, algorithm.Name)
		default:
			claim.algorithm = algorithm
		}
	}
	claim.trailing = trailer != ""
	return claim, nil
}

func withoutCount(value string) string {
	value, _, _ = strings.Cut(value, "-")
	return value
}

func (c *claim) takeTrailer(trailer map[string]string) error {
	expected := 0
	if c.trailing {
		expected, c.value = 1, trailer[strings.ToLower(c.algorithm.Header)]
	}
	if len(trailer) != expected || (c.trailing && c.value == "") {
		return fault.MalformedTrailer.Errorf("The trailer is not the one that x-amz-trailer names.")
	}
	return nil
}

func (c claim) check(sum []byte) error {
	if claimed, _ := c.algorithm.Decode(withoutCount(c.value)); !bytes.Equal(claimed, sum) {
		return fault.BadDigest.Errorf("The %s is %s, not %.80q.", c.algorithm.Name, checksum.Encode(sum), c.value)
	}
	return nil
}

// checksumOf returns the entry of a Checksums map, or nil.
func checksumOf(sums map[string]string) (*checksum.Algorithm, string) {
	for _, algorithm := range checksum.All {
		if value, ok := sums[algorithm.Name]; ok {
			return algorithm, value
		}
	}
	return nil, ""
}

func typeOf(sums map[string]string) string {
	switch algorithm, value := checksumOf(sums); {
	case algorithm == nil:
		return ""
	case strings.Contains(value, "-"):
		return composite
	}
	return fullObject
}

func (c *call) setChecksum(sums map[string]string) {
	if algorithm, value := checksumOf(sums); algorithm != nil {
		c.setHeader(algorithm.Header, value)
	}
}

func (c *call) setChecksumAndType(sums map[string]string) {
	if c.setChecksum(sums); typeOf(sums) != "" {
		c.setHeader(typeHeader, typeOf(sums))
	}
}

// element is one whose name varies, such as ChecksumCRC32.
type element struct {
	XMLName xml.Name
	Value   string `xml:",chardata"`
}

func checksumElement(sums map[string]string) *element {
	if algorithm, value := checksumOf(sums); algorithm != nil {
		return &element{xml.Name{Local: "Checksum" + algorithm.Name}, value}
	}
	return nil
}

// multipartType settles how the parts' checksums will be combined.
func multipartType(algorithm *checksum.Algorithm, asked string) (string, error) {
	usual := composite
	if algorithm != nil && algorithm.Name == "CRC64NVME" {
		usual = fullObject
	}
	switch kind := cmp.Or(strings.ToUpper(asked), usual); {
	case algorithm == nil && asked != "":
		return "", fault.InvalidRequest.Errorf("x-amz-checksum-type needs an algorithm.")
	case kind == usual, kind == fullObject && algorithm.Linear():
		return kind, nil
	}
	return "", fault.InvalidRequest.Errorf("%s has no checksum of the type %.40q.", algorithm.Name, asked)
}

// combine turns an upload's Checksums into its object's, and checks what the completion claims.
func combine(a *object.Attributes, parts []object.Part, claim claim, asked string) (err error) {
	algorithm, kind := checksumOf(a.Checksums)
	switch a.Checksums = nil; {
	case algorithm == nil && claim.value == "":
		return nil
	case algorithm == nil: // the parts may have it all the same
		if algorithm = claim.algorithm; asked == "" && algorithm.Linear() && !strings.Contains(claim.value, "-") {
			asked = fullObject
		}
		if kind, err = multipartType(algorithm, asked); err != nil {
			return err
		}
	case claim.algorithm != nil && claim.algorithm != algorithm, asked != "" && !strings.EqualFold(asked, kind):
		return fault.InvalidRequest.Errorf("The upload was created with a %s checksum by %s.", kind, algorithm.Name)
	}
	sums := make([]checksum.Part, len(parts))
	for i, part := range parts {
		sum, ok := algorithm.Decode(part.Checksums[algorithm.Name])
		if sums[i] = (checksum.Part{Sum: sum, Size: part.Size}); !ok {
			return fault.InvalidRequest.Errorf("Part %d was uploaded without a %s.", part.Number, algorithm.Name)
		}
	}
	sum, count := algorithm.Compose(sums), "-"+strconv.Itoa(len(parts))
	if kind == fullObject {
		sum, count = algorithm.Join(sums), ""
	}
	if a.Checksums = map[string]string{algorithm.Name: checksum.Encode(sum) + count}; claim.value == "" {
		return nil
	}
	return claim.check(sum)
}
