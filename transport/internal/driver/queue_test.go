package driver

import "testing"

func TestAnAnswerIsCutShortAtMaxExtents(t *testing.T) {
	var answer ExtentList
	answer.Reset(1 << 40)
	for i := range MaxExtents + 2 {
		answer.Add(1, i%2 == 0)
	}
	if len(answer.List) != MaxExtents || answer.List[MaxExtents-1].Length != 1 {
		t.Errorf("%d extents, of which the last is %v", len(answer.List), answer.List[len(answer.List)-1])
	}
}
