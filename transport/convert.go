package transport

import "nbdcpy/transport/internal/driver"

func driverOp(op *Op) driver.Op {
	return driver.Op{
		Kind: driver.Kind(op.Kind), Flags: driver.Flags(op.Flags), Tag: op.Tag,
		Offset: op.Offset, Length: op.Length, From: op.From, Buf: op.Buf,
	}
}

func publicInfo(i *driver.Info) *Info {
	if i == nil {
		return nil
	}
	return &Info{
		Medium: Medium(i.Medium), Size: i.Size, ID: i.ID, Missing: i.Missing, Stamp: Stamp(i.Stamp), Writer: i.Writer,
		MinBlock: i.MinBlock, PreferredBlock: i.PreferredBlock, MaxRequest: i.MaxRequest, MaxSpan: i.MaxSpan,
		MaxZero: i.MaxZero, LocalWrite: i.LocalWrite, ReadOnly: i.ReadOnly, CanFlush: i.CanFlush, CanFUA: i.CanFUA,
		CanZero: i.CanZero, CanExtents: i.CanExtents, CanOffload: i.CanOffload, CanSum: i.CanSum, LeastRequest: i.LeastRequest,
		Engine: i.Engine, Connections: i.Connections, MaxConnections: i.MaxConnections, RoundTrip: i.RoundTrip, SectorSize: i.SectorSize,
	}
}
