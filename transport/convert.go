package transport

import "nbdcpy/transport/internal/driver"

func driverOp(op *Op) driver.Op {
	return driver.Op{
		Kind: driver.Kind(op.Kind), Flags: driver.Flags(op.Flags), Tag: op.Tag,
		Offset: op.Offset, Length: op.Length, From: op.From, Buf: op.Buf, Tenure: (*driver.Tenure)(op.Tenure),
	}
}

func publicInfo(i *driver.Info) *Info {
	if i == nil {
		return nil
	}
	return &Info{
		Medium: Medium(i.Medium), Size: i.Size, ID: i.ID, Missing: i.Missing, Stamp: Stamp(i.Stamp), Writer: i.Writer,
		Identity: publicIdentity(i.Identity), Custody: publicCustody(i.Custody), BitmapFlaw: i.BitmapFlaw,
		OtherFiles: i.OtherFiles, Unchecked: i.Unchecked, Reading: i.Reading,
		MinBlock: i.MinBlock, PreferredBlock: i.PreferredBlock, MaxRequest: i.MaxRequest, MaxSpan: i.MaxSpan,
		MaxZero: i.MaxZero, LocalWrite: i.LocalWrite, ReadOnly: i.ReadOnly, CanFlush: i.CanFlush, CanFUA: i.CanFUA,
		CanZero: i.CanZero, CanExtents: i.CanExtents, CanOffload: i.CanOffload, CanSum: i.CanSum, LeastRequest: i.LeastRequest,
		Engine: i.Engine, Connections: i.Connections, MaxConnections: i.MaxConnections, RoundTrip: i.RoundTrip, SectorSize: i.SectorSize,
		MaxSize: i.MaxSize, Mode: i.Mode,
	}
}

func publicIdentity(i driver.Identity) Identity { return Identity{Basis(i.Basis), i.Host, i.Name} }

func publicCustody(c *driver.Custody) *Custody {
	if c == nil {
		return nil
	}
	custody := &Custody{Erase: c.Erase, Trouble: c.Trouble}
	for _, tenure := range c.Tenures {
		custody.Tenures = append(custody.Tenures, Tenure(tenure))
	}
	return custody
}

func publicSight(s *driver.Sight) *Sight {
	if s == nil {
		return nil
	}
	return &Sight{publicIdentity(s.Identity), s.Writer, publicCustody(s.Custody)}
}
