package testbed

// A Guest is a program that fits in a boot sector.
type Guest uint8

// A guest that counts writes each number to the second sector of its first disk, and then
// of its second. It powers off when the button is pressed.
const (
	Counting     Guest = iota // at each tick of the timer, which is 18 times a second
	CountingFast              // as fast as it can
	Deaf                      // only halts
)

const sectorBytes = 512

func (p Guest) code() []byte {
	if p == Deaf {
		return []byte{0xf4, 0xeb, 0xfd} // hlt, and again
	}
	wait := byte(0xf4) // hlt
	if p == CountingFast {
		wait = 0x90 // nop
	}
	return []byte{
		0x31, 0xc0, 0x8e, 0xd8, // ds = 0
		0xba, 0x02, 0x06, 0xb8, 0x00, 0x01, 0xef, // enable ACPI's power button
		0x66, 0xff, 0x06, 0x00, 0x80, // count: increase the number at 0x8000
		0xb2, 0x80, // dl = the first disk
		0xbe, 0x40, 0x7c, 0xc6, 0x44, 0x02, 0x01, // write: si = the request, for one sector
		0xb8, 0x00, 0x43, 0xcd, 0x13, // have the BIOS write it
		0xfe, 0xc2, 0x80, 0xfa, 0x82, 0x72, 0xed, // to write, for the second disk
		0xfb, wait,
		0xba, 0x00, 0x06, 0xed, 0xf6, 0xc4, 0x01, 0x74, 0xdb, // to count, unless the button has been pressed
		0xb2, 0x04, 0xb8, 0x00, 0x20, 0xef, 0xeb, 0xfe, // power off
		0x40: 16, 0, 1, 0, 0x00, 0x80, 0, 0, 1, // the request: from 0x8000 to sector 1
	}
}

// Bootable puts a guest on a raw image, and returns the image.
func (b *Bed) Bootable(image string, guest Guest) string {
	b.Helper()
	start := make([]byte, 2*sectorBytes)
	copy(start, guest.code())
	copy(start[sectorBytes-2:], "\x55\xaa")
	b.Poke(image, 0, start)
	return image
}

// Count returns the number that a guest has left in a raw image.
func (b *Bed) Count(image string) (count int64) {
	b.Helper()
	for i, digit := range b.Peek(image, sectorBytes, 4) {
		count |= int64(digit) << (8 * i)
	}
	return count
}
