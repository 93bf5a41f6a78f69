package datapath

import "testing"

func TestATrainThatWasOvertakenIsDropped(t *testing.T) {
	var state trains
	var batch receipts
	state.handed.Store(3)
	for i, c := range []struct {
		overtakes uint32
		goesOn    bool
	}{{0, true}, {maxOvertakes, true}, {maxOvertakes + 1, false}, {maxOvertakes + 1, true}} { // the last was not handed over
		state.overtakes.Store(c.overtakes)
		if batch.take(&state) != c.goesOn || state.done.Load() != uint32(i) {
			t.Errorf("packet %d was misjudged, or counted before it had left", i)
		}
		batch.sign()
	}
	if state.done.Load() != 3 {
		t.Errorf("%d were counted", state.done.Load())
	}
}
