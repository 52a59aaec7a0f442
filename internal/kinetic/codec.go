package kinetic

import "google.golang.org/protobuf/encoding/protowire"

// Each message has an append method, which writes it as field num of its
// parent, and a decode method, which reads it from the decoder's current field.

// Append appends the command's encoding to b.
func (c *Command) Append(b []byte) []byte {
	b = c.Header.append(b, 1)
	b = c.Body.append(b, 2)
	return c.Status.append(b, 3)
}

// Decode replaces c with the command encoded in b, which c then aliases.
// Unknown fields are skipped. Errors wrap ErrMalformed.
func (c *Command) Decode(b []byte) error { return c.DecodeInto(b, nil) }

// DecodeInto is Decode that puts a KeyValue body in room, to spare an allocation.
func (c *Command) DecodeInto(b []byte, room *KeyValue) error {
	*c = Command{}
	d := decoder{rest: b}
	for d.next() {
		switch d.num {
		case 1:
			c.Header.decode(&d)
		case 2:
			c.Body.decode(&d, room)
		case 3:
			c.Status.decode(&d)
		}
	}
	return d.err
}

func (h *Header) append(b []byte, num protowire.Number) []byte {
	if *h == (Header{}) {
		return b
	}
	b, start := begin(b, num)
	b = appendOpt(b, 1, h.ClusterVersion)
	b = appendOpt(b, 3, h.ConnectionID)
	b = appendOpt(b, 4, h.Sequence)
	b = appendOpt(b, 6, h.AckSequence)
	b = appendInt(b, 7, h.Type)
	b = appendInt(b, 9, h.Timeout)
	b = appendBool(b, 10, h.EarlyExit)
	b = appendInt(b, 12, h.Priority)
	b = appendInt(b, 13, h.TimeQuanta)
	b = appendOpt(b, 14, h.BatchID)
	return end(b, start)
}

func (h *Header) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			h.ClusterVersion = Some(d.int())
		case 3:
			h.ConnectionID = Some(d.int())
		case 4:
			h.Sequence = Some(d.int())
		case 6:
			h.AckSequence = Some(d.int())
		case 7:
			h.Type = MessageType(d.uint())
		case 9:
			h.Timeout = d.int()
		case 10:
			h.EarlyExit = d.bool()
		case 12:
			h.Priority = Priority(d.uint())
		case 13:
			h.TimeQuanta = d.int()
		case 14:
			h.BatchID = Some(uint32(d.uint()))
		}
	}
	d.leave(outer)
}

func (m *Body) append(b []byte, num protowire.Number) []byte {
	if *m == (Body{}) {
		return b
	}
	b, start := begin(b, num)
	if m.KeyValue != nil {
		b = m.KeyValue.append(b, 1)
	}
	if m.Range != nil {
		b = m.Range.append(b, 2)
	}
	if m.Setup != nil {
		b = m.Setup.append(b, 3)
	}
	if m.P2P != nil {
		b = m.P2P.append(b, 4)
	}
	if m.GetLog != nil {
		b = m.GetLog.append(b, 6)
	}
	if m.Security != nil {
		b = m.Security.append(b, 7)
	}
	if m.PinOp != nil {
		b = m.PinOp.append(b, 8)
	}
	if m.Batch != nil {
		b = m.Batch.append(b, 9)
	}
	if m.Power != nil {
		b = m.Power.append(b, 10)
	}
	return end(b, start)
}

func (m *Body) decode(d *decoder, room *KeyValue) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			if m.KeyValue == nil && room != nil {
				m.KeyValue, *room = room, KeyValue{}
			}
			ensure(&m.KeyValue).decode(d)
		case 2:
			ensure(&m.Range).decode(d)
		case 3:
			ensure(&m.Setup).decode(d)
		case 4:
			ensure(&m.P2P).decode(d)
		case 6:
			ensure(&m.GetLog).decode(d)
		case 7:
			ensure(&m.Security).decode(d)
		case 8:
			ensure(&m.PinOp).decode(d)
		case 9:
			ensure(&m.Batch).decode(d)
		case 10:
			ensure(&m.Power).decode(d)
		}
	}
	d.leave(outer)
}

func (s *Status) append(b []byte, num protowire.Number) []byte {
	if !s.Code.Set && s.Message == "" && s.Detail == nil {
		return b
	}
	b, start := begin(b, num)
	b = appendOpt(b, 1, s.Code)
	b = appendString(b, 2, s.Message)
	b = appendBytes(b, 3, s.Detail)
	return end(b, start)
}

func (s *Status) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			s.Code = Some(StatusCode(d.uint()))
		case 2:
			s.Message = d.string()
		case 3:
			s.Detail = d.bytes()
		}
	}
	d.leave(outer)
}

func (kv *KeyValue) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendBytes(b, 2, kv.NewVersion)
	b = appendBytes(b, 3, kv.Key)
	b = appendBytes(b, 4, kv.DBVersion)
	b = appendBytes(b, 5, kv.Tag)
	b = appendInt(b, 6, kv.Algorithm)
	b = appendBool(b, 7, kv.MetadataOnly)
	b = appendBool(b, 8, kv.Force)
	b = appendInt(b, 9, kv.Sync)
	b = appendBool(b, 1000, kv.KeepHigher)
	return end(b, start)
}

func (kv *KeyValue) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 2:
			kv.NewVersion = d.bytes()
		case 3:
			kv.Key = d.bytes()
		case 4:
			kv.DBVersion = d.bytes()
		case 5:
			kv.Tag = d.bytes()
		case 6:
			kv.Algorithm = Algorithm(d.uint())
		case 7:
			kv.MetadataOnly = d.bool()
		case 8:
			kv.Force = d.bool()
		case 9:
			kv.Sync = Sync(d.uint())
		case 1000:
			kv.KeepHigher = d.bool()
		}
	}
	d.leave(outer)
}

func (r *Range) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendBytes(b, 1, r.StartKey)
	b = appendBytes(b, 2, r.EndKey)
	b = appendBool(b, 3, r.StartInclusive)
	b = appendBool(b, 4, r.EndInclusive)
	b = appendOpt(b, 5, r.MaxReturned)
	b = appendBool(b, 6, r.Reverse)
	b = appendList(b, 8, r.Keys)
	b = appendBool(b, 1000, r.WithVersions)
	b = appendList(b, 1001, r.Versions)
	b = appendBool(b, 1002, r.More)
	b = appendInt(b, 1003, r.ValuesFor)
	b = appendList(b, 1004, r.Tags)
	b = appendPacked(b, 1005, r.Sizes)
	return end(b, start)
}

func (r *Range) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			r.StartKey = d.bytes()
		case 2:
			r.EndKey = d.bytes()
		case 3:
			r.StartInclusive = d.bool()
		case 4:
			r.EndInclusive = d.bool()
		case 5:
			r.MaxReturned = Some(int32(d.uint()))
		case 6:
			r.Reverse = d.bool()
		case 8:
			if r.Keys == nil {
				r.Keys = make([][]byte, 0, d.run())
			}
			*grow(d, &r.Keys) = d.bytes()
		case 1000:
			r.WithVersions = d.bool()
		case 1001:
			*growBeside(d, &r.Versions, r.Keys) = d.bytes()
		case 1002:
			r.More = d.bool()
		case 1003:
			r.ValuesFor = int32(d.uint())
		case 1004:
			*growBeside(d, &r.Tags, r.Keys) = d.bytes()
		case 1005:
			if r.Sizes == nil && len(r.Tags) > 0 {
				r.Sizes = make([]uint32, 0, len(r.Tags))
			}
			ints(d, &r.Sizes)
		}
	}
	d.leave(outer)
}

func (m *Batch) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendOpt(b, 1, m.Count)
	b = appendPacked(b, 2, m.Sequences)
	b = appendOpt(b, 3, m.FailedSequence)
	return end(b, start)
}

func (m *Batch) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			m.Count = Some(int32(d.uint()))
		case 2:
			ints(d, &m.Sequences)
		case 3:
			m.FailedSequence = Some(d.int())
		}
	}
	d.leave(outer)
}
