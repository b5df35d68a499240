package cardcopy

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"goifd/internal/card/family"
)

var errDeclined = errors.New("declined")

const halfAddresses = int(family.HalfAddresses)

func newI2CJob(card *family.Image, half int) *job {
	card.HalfAddress = family.HalfAddress(half)
	return newJob(card)
}

func (j *job) writes() (n int) {
	for _, command := range j.slot.Sent {
		if command[1]&0xF0 == 0xD0 {
			n++
		}
	}
	return n
}

func TestAWrongI2CTypeIsNamed(t *testing.T) {
	for _, c := range [][2]string{
		{"at24c16", "at24c256"}, {"at24c02", "at24c16"}, {"at24c02", "at24c32"}, {"at24c256", "at24c16"},
		{"at24c32", "at24c512"}, {"at24c16", "at24c02"}, {"at24c64", "at24c32"}, {"at24c512", "at24c1024"},
	} {
		for half := range halfAddresses {
			card := cardWith(c[0])
			for at := range card.Parts[family.Memory] {
				card.Parts[family.Memory][at] = byte(at % 251)
			}
			before, j := card.Clone(), newI2CJob(card, half)
			j.answer = errDeclined
			_, err := j.Dump(family.ByName(c[1]))
			if wantError(t, err, "it is likely an "+c[0]); j.writes() != 0 {
				t.Errorf("%v: the dump wrote", c)
			}
			if wantError(t, j.Restore(cardWith(c[1], memory(0, "01*40"))), "nothing was written"); !card.Equal(before) {
				t.Errorf("%v: the card changed", c)
			}
		}
	}
}

func TestEqualHalvesAreDumpedAfterAProbe(t *testing.T) {
	card := cardWith("at24c04", memory(0x10, "11"), memory(0x110, "11"))
	before, j := card.Clone(), newJob(card)
	if got, err := j.Dump(card.Chip); err != nil || !got.Equal(before) || !card.Equal(before) || len(j.questions) != 1 {
		t.Errorf("%v after %q", err, j.questions)
	}
	_, err := newJob(cardWith("at24c02", memory(0x10, "11"))).Dump(card.Chip)
	wantError(t, err, "likely an at24c02")
}

// i2cCard draws a blank, sparse, periodic or random card.
func i2cCard(t *rapid.T, label string) *family.Image {
	image := cardWith(rapid.SampledFrom([]string{"at24c01", "at24c02", "at24c04", "at24c16", "at24c32", "at24c64"}).Draw(t, label))
	memory := image.Parts[family.Memory]
	period := rapid.SampledFrom([]int{0, 1, 2, 8, 128, 256, 257}).Draw(t, "period")
	pattern := rapid.SliceOfN(rapid.Byte(), period, period).Draw(t, "pattern")
	for at := 0; at < len(memory) && period > 0; at += period {
		copy(memory[at:], pattern)
	}
	for range rapid.IntRange(0, 3).Draw(t, "marks") {
		memory[rapid.IntRange(0, len(memory)-1).Draw(t, "at")] = rapid.Byte().Draw(t, "value")
	}
	return image
}

func TestAnI2CDumpIsRightOrFails(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		card, chip := i2cCard(t, "card"), i2cCard(t, "named").Chip
		if rapid.Bool().Draw(t, "right") {
			chip = card.Chip
		}
		before, j := card.Clone(), newI2CJob(card, rapid.IntRange(0, halfAddresses-1).Draw(t, "half"))
		got, err := j.Dump(chip)
		memory := before.Parts[family.Memory]
		switch {
		case !card.Equal(before), j.writes() > 0 && j.questions == nil:
			t.Fatal("the dump wrote")
		case err != nil && chip == card.Chip:
			t.Fatal(err)
		case err == nil && !uniform(memory) && !bytes.HasPrefix(memory, got.Parts[family.Memory]):
			t.Fatalf("saved other bytes than the card's, with the notes %q", j.notes)
		}
	})
}

func TestAnI2CRestoreIsRightOrChangesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		card, want := i2cCard(t, "card"), i2cCard(t, "file")
		before, j := card.Clone(), newI2CJob(card, rapid.IntRange(0, halfAddresses-1).Draw(t, "half"))
		if card.Chip != want.Chip {
			j.answer = errDeclined
		}
		if err := j.Restore(want); (err == nil) != (card.Chip == want.Chip) || err == nil && !card.Equal(want) || err != nil && !card.Equal(before) {
			t.Fatal(err)
		}
	})
}

// One exchange fails or is garbled, or the user interrupts: each byte is then the card's or the file's.
func TestAFaultLeavesNoProbeBehind(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		card := i2cCard(t, "card")
		want := cardWith(card.Chip.Name, memory(0, "5A"))
		if rapid.Bool().Draw(t, "other") {
			want = i2cCard(t, "file")
		}
		before, j := card.Clone(), newI2CJob(card, rapid.IntRange(0, halfAddresses-1).Draw(t, "half"))
		stop, fault, after := make(chan struct{}), rapid.IntRange(0, 3).Draw(t, "fault"), rapid.IntRange(1, 260).Draw(t, "after")
		j.Stop = stop
		j.slot.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
			switch {
			case len(j.slot.Sent) != after:
				return reader(command), nil
			case fault == 0:
				close(stop)
				return reader(command), nil
			case fault == 1:
				reader(command)
			case fault == 2 && command[1] == family.InsRead:
				answer := reader(command)
				answer[0] ^= 0x10
				return answer, nil
			}
			return hex("63 00"), nil
		}
		err := j.Restore(want)
		file := slices.Concat(want.Parts[family.Memory], before.Parts[family.Memory][min(want.Chip.Size(family.Memory), card.Chip.Size(family.Memory)):])
		for at, b := range card.Parts[family.Memory] {
			if b != file[at] && (err == nil || b != before.Parts[family.Memory][at]) {
				t.Fatalf("address %X has %02X after %v", at, b, err)
			}
		}
	})
}

func TestNoSingleFaultLetsTwoAddressBytesReachASmallChip(t *testing.T) {
	for after := 1; ; after++ {
		j := newJob(cardWith("at24c01"))
		j.slot.Tamper = func(command []byte, reader func([]byte) []byte) ([]byte, error) {
			if len(j.slot.Sent) == after {
				return hex("63 00"), nil
			}
			return reader(command), nil
		}
		if err := j.Restore(cardWith("at24c32", memory(0, "00"))); err == nil || !j.card.Equal(cardWith("at24c01")) {
			t.Fatalf("a fault at exchange %d: %v", after, err)
		}
		if len(j.slot.Sent) < after {
			break
		}
	}
}
