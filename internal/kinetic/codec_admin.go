package kinetic

import "google.golang.org/protobuf/encoding/protowire"

func (s *Setup) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendOpt(b, 1, s.NewClusterVersion)
	b = appendBool(b, 5, s.FirmwareDownload)
	b = appendInt(b, 6, s.Op)
	return end(b, start)
}

func (s *Setup) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			s.NewClusterVersion = Some(d.int())
		case 5:
			s.FirmwareDownload = d.bool()
		case 6:
			s.Op = SetupOp(d.uint())
		}
	}
	d.leave(outer)
}

func (p *P2POperation) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	if p.Peer != nil {
		b = p.Peer.append(b, 1)
	}
	for i := range p.Operations {
		b = p.Operations[i].append(b, 2)
	}
	if p.AllSucceeded.Set {
		b = appendAlways(b, 3, protowire.EncodeBool(p.AllSucceeded.V))
	}
	b = appendOpt(b, 1000, p.PeerClusterVersion)
	b = appendBytes(b, 1001, p.PeerWWN)
	b = appendBool(b, 1002, p.KeepHigher)
	return end(b, start)
}

func (p *P2POperation) decode(d *decoder) {
	if d.depth++; d.depth > MaxPushDepth {
		d.fail("pushes nested more than %d deep", MaxPushDepth)
	}
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			ensure(&p.Peer).decode(d)
		case 2:
			grow(d, &p.Operations).decode(d)
		case 3:
			p.AllSucceeded = Some(d.bool())
		case 1000:
			p.PeerClusterVersion = Some(d.int())
		case 1001:
			p.PeerWWN = d.bytes()
		case 1002:
			p.KeepHigher = d.bool()
		}
	}
	d.leave(outer)
	d.depth--
}

func (p *Peer) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendString(b, 1, p.Hostname)
	b = appendInt(b, 2, p.Port)
	b = appendBool(b, 3, p.TLS)
	return end(b, start)
}

func (p *Peer) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			p.Hostname = d.string()
		case 2:
			p.Port = int32(d.uint())
		case 3:
			p.TLS = d.bool()
		}
	}
	d.leave(outer)
}

func (o *Operation) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendBytes(b, 3, o.Key)
	b = appendBytes(b, 4, o.Version)
	b = appendBytes(b, 5, o.NewKey)
	b = appendBool(b, 6, o.Force)
	b = o.Status.append(b, 7)
	if o.P2P != nil {
		b = o.P2P.append(b, 8)
	}
	return end(b, start)
}

func (o *Operation) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 3:
			o.Key = d.bytes()
		case 4:
			o.Version = d.bytes()
		case 5:
			o.NewKey = d.bytes()
		case 6:
			o.Force = d.bool()
		case 7:
			o.Status.decode(d)
		case 8:
			ensure(&o.P2P).decode(d)
		}
	}
	d.leave(outer)
}

func (s *Security) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	for i := range s.ACLs {
		b = s.ACLs[i].append(b, 2)
	}
	b = appendBytes(b, 3, s.OldLockPIN)
	b = appendBytes(b, 4, s.NewLockPIN)
	b = appendBytes(b, 5, s.OldErasePIN)
	b = appendBytes(b, 6, s.NewErasePIN)
	b = appendInt(b, 7, s.Op)
	return end(b, start)
}

func (s *Security) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 2:
			grow(d, &s.ACLs).decode(d)
		case 3:
			s.OldLockPIN = d.bytes()
		case 4:
			s.NewLockPIN = d.bytes()
		case 5:
			s.OldErasePIN = d.bytes()
		case 6:
			s.NewErasePIN = d.bytes()
		case 7:
			s.Op = SecurityOp(d.uint())
		}
	}
	d.leave(outer)
}

func (a *ACL) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendAlways(b, 1, a.Identity)
	b = appendBytes(b, 2, a.Key)
	b = appendInt(b, 3, a.Algorithm)
	for i := range a.Scopes {
		b = a.Scopes[i].append(b, 4)
	}
	b = appendInt(b, 5, a.MaxPriority)
	return end(b, start)
}

func (a *ACL) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			a.Identity = d.int()
		case 2:
			a.Key = d.bytes()
		case 3:
			a.Algorithm = HMACAlgorithm(d.uint())
		case 4:
			grow(d, &a.Scopes).decode(d)
		case 5:
			a.MaxPriority = Priority(d.uint())
		}
	}
	d.leave(outer)
}

func (s *Scope) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendInt(b, 1, s.Offset)
	b = appendBytes(b, 2, s.Value)
	for _, v := range s.Permissions {
		b = appendAlways(b, 3, v)
	}
	b = appendBool(b, 4, s.TLSRequired)
	return end(b, start)
}

func (s *Scope) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			s.Offset = d.int()
		case 2:
			s.Value = d.bytes()
		case 3:
			ints(d, &s.Permissions)
		case 4:
			s.TLSRequired = d.bool()
		}
	}
	d.leave(outer)
}

func (p *PinOperation) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendInt(b, 1, p.Op)
	return end(b, start)
}

func (p *PinOperation) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		if d.num == 1 {
			p.Op = PinOp(d.uint())
		}
	}
	d.leave(outer)
}

func (p *PowerManagement) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendInt(b, 1, p.Level)
	return end(b, start)
}

func (p *PowerManagement) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		if d.num == 1 {
			p.Level = PowerLevel(d.uint())
		}
	}
	d.leave(outer)
}
