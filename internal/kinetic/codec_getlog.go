package kinetic

import "google.golang.org/protobuf/encoding/protowire"

func (g *GetLog) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	for _, v := range g.Types {
		b = appendAlways(b, 1, v)
	}
	for i := range g.Utilizations {
		b = g.Utilizations[i].append(b, 2)
	}
	for i := range g.Temperatures {
		b = g.Temperatures[i].append(b, 3)
	}
	if g.Capacity != nil {
		b = g.Capacity.append(b, 4)
	}
	if g.Configuration != nil {
		b = g.Configuration.append(b, 5)
	}
	for i := range g.Statistics {
		b = g.Statistics[i].append(b, 6)
	}
	b = appendBytes(b, 7, g.Messages)
	if g.Limits != nil {
		b = g.Limits.append(b, 8)
	}
	if g.Device != nil {
		b = g.Device.append(b, 9)
	}
	return end(b, start)
}

func (g *GetLog) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			ints(d, &g.Types)
		case 2:
			grow(d, &g.Utilizations).decode(d)
		case 3:
			grow(d, &g.Temperatures).decode(d)
		case 4:
			ensure(&g.Capacity).decode(d)
		case 5:
			ensure(&g.Configuration).decode(d)
		case 6:
			grow(d, &g.Statistics).decode(d)
		case 7:
			g.Messages = d.bytes()
		case 8:
			ensure(&g.Limits).decode(d)
		case 9:
			ensure(&g.Device).decode(d)
		}
	}
	d.leave(outer)
}

func (u *Utilization) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendString(b, 1, u.Name)
	b = appendFloat(b, 2, u.Value)
	return end(b, start)
}

func (u *Utilization) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			u.Name = d.string()
		case 2:
			u.Value = d.float()
		}
	}
	d.leave(outer)
}

func (t *Temperature) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendString(b, 1, t.Name)
	b = appendFloat(b, 2, t.Current)
	b = appendFloat(b, 3, t.Minimum)
	b = appendFloat(b, 4, t.Maximum)
	b = appendFloat(b, 5, t.Target)
	return end(b, start)
}

func (t *Temperature) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			t.Name = d.string()
		case 2:
			t.Current = d.float()
		case 3:
			t.Minimum = d.float()
		case 4:
			t.Maximum = d.float()
		case 5:
			t.Target = d.float()
		}
	}
	d.leave(outer)
}

func (c *Capacity) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendAlways(b, 4, c.NominalBytes)
	b = appendFloat(b, 5, c.PortionFull)
	return end(b, start)
}

func (c *Capacity) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 4:
			c.NominalBytes = d.uint()
		case 5:
			c.PortionFull = d.float()
		}
	}
	d.leave(outer)
}

func (c *Configuration) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendString(b, 5, c.Vendor)
	b = appendString(b, 6, c.Model)
	b = appendBytes(b, 7, c.SerialNumber)
	b = appendString(b, 8, c.Version)
	for i := range c.Interfaces {
		b = c.Interfaces[i].append(b, 9)
	}
	b = appendInt(b, 10, c.Port)
	b = appendInt(b, 11, c.TLSPort)
	b = appendString(b, 12, c.CompilationDate)
	b = appendString(b, 13, c.SourceHash)
	b = appendBytes(b, 14, c.WorldWideName)
	b = appendString(b, 15, c.ProtocolVersion)
	b = appendString(b, 16, c.ProtocolCompilationDate)
	b = appendString(b, 17, c.ProtocolSourceHash)
	b = appendInt(b, 18, c.PowerLevel)
	for _, name := range c.Extensions {
		b = protowire.AppendString(appendTag(b, 1000, protowire.BytesType), name)
	}
	return end(b, start)
}

func (c *Configuration) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 5:
			c.Vendor = d.string()
		case 6:
			c.Model = d.string()
		case 7:
			c.SerialNumber = d.bytes()
		case 8:
			c.Version = d.string()
		case 9:
			grow(d, &c.Interfaces).decode(d)
		case 10:
			c.Port = int32(d.uint())
		case 11:
			c.TLSPort = int32(d.uint())
		case 12:
			c.CompilationDate = d.string()
		case 13:
			c.SourceHash = d.string()
		case 14:
			c.WorldWideName = d.bytes()
		case 15:
			c.ProtocolVersion = d.string()
		case 16:
			c.ProtocolCompilationDate = d.string()
		case 17:
			c.ProtocolSourceHash = d.string()
		case 18:
			c.PowerLevel = PowerLevel(d.uint())
		case 1000:
			*grow(d, &c.Extensions) = d.string()
		}
	}
	d.leave(outer)
}

func (f *Interface) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendString(b, 1, f.Name)
	b = appendBytes(b, 2, f.MAC)
	b = appendBytes(b, 3, f.IPv4)
	b = appendBytes(b, 4, f.IPv6)
	return end(b, start)
}

func (f *Interface) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			f.Name = d.string()
		case 2:
			f.MAC = d.bytes()
		case 3:
			f.IPv4 = d.bytes()
		case 4:
			f.IPv6 = d.bytes()
		}
	}
	d.leave(outer)
}

func (s *Statistics) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendInt(b, 1, s.Type)
	b = appendAlways(b, 4, s.Count)
	b = appendAlways(b, 5, s.Bytes)
	b = appendInt(b, 6, s.MaxLatency)
	return end(b, start)
}

func (s *Statistics) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			s.Type = MessageType(d.uint())
		case 4:
			s.Count = d.uint()
		case 5:
			s.Bytes = d.uint()
		case 6:
			s.MaxLatency = d.uint()
		}
	}
	d.leave(outer)
}

func (v *Device) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	b = appendBytes(b, 1, v.Name)
	return end(b, start)
}

func (v *Device) decode(d *decoder) {
	outer := d.enter()
	for d.next() {
		if d.num == 1 {
			v.Name = d.bytes()
		}
	}
	d.leave(outer)
}

func (l *Limits) append(b []byte, num protowire.Number) []byte {
	b, start := begin(b, num)
	for i, field := range l.fields() {
		b = appendInt(b, protowire.Number(i+1), *field)
	}
	return end(b, start)
}

func (l *Limits) decode(d *decoder) {
	fields := l.fields()
	outer := d.enter()
	for d.next() {
		if int(d.num) <= len(fields) {
			*fields[d.num-1] = uint32(d.uint())
		}
	}
	d.leave(outer)
}
