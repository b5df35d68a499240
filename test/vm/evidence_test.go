//go:build vm

package vm

import (
	"strings"
	"testing"

	"goifd/internal/rig/blefront"
	"goifd/internal/rig/gatt"
	"goifd/internal/rig/pcscd"
	"goifd/internal/rig/testutil"
	"goifd/internal/rig/usbdev"
	"goifd/internal/tool/check"
	"goifd/test/internal/suite"
	"goifd/virtual"
)

func TestCheckAndReportOverUSBAndBluetooth(t *testing.T) {
	type outcomes = map[check.Outcome][]string
	t.Run("usb", func(t *testing.T) {
		pcscd.Start(t, pcscd.Options{})
		odd := virtual.ACM1281U()
		odd.Interfaces[1].Descriptor.MaxDataRate = 125000
		for _, c := range []struct {
			profile virtual.Profile
			want    outcomes
		}{
			{virtual.ACR1281U("533.00"), outcomes{check.Passed: {"descriptor", "read serial number", "contact/read"}, check.Confirmed: {"contact-chains"}}},
			{odd, outcomes{check.Passed: {"slots", "contactless/read"}, check.Failed: {"descriptor"}, check.Refuted: {"descriptor"}, check.Confirmed: {"usb-id"}}},
			{virtual.ACR3901U(), outcomes{check.Passed: {"descriptor", "read serial number", "read Bluetooth address", "contact/reset"}}},
			{virtual.Jinmuyu("MR801"), outcomes{check.Passed: {"firmware", "read vendor-option", "contactless/read"}, check.Confirmed: {"usb-id", "descriptor", "interfaces"}}},
		} {
			t.Run(c.profile.Model.Key, func(t *testing.T) {
				c.profile.Serial = "QZ7WX9KV"
				c.profile.Interfaces[0].Name += c.profile.Serial // as some readers do
				r := plugReader(t, c.profile, usbdev.Options{})
				r.Insert(t, 0)
				suite.Check(t).Has(t, c.want)
				report := suite.Report(t)
				if suite.Lacks(t, report, []byte(c.profile.Serial), testutil.Hex(suite.UID)); !strings.Contains(report, "\n  36 21 ") {
					t.Errorf("the report lacks the USB descriptors:\n%s", report)
				}
				t.Log("\n" + report)
			})
		}
	})
	t.Run("bluetooth", func(t *testing.T) {
		r := &bleRig{stack: gatt.Start(t)}
		r.server = r.stack.Serve(t)
		r.start(t, blefront.Options{}, "")
		pcscd.WaitCard(t, r.reader)
		suite.Check(t).Has(t, outcomes{check.Passed: {"read serial number", "contact/power", "contact/reset"}, check.Confirmed: {"session-key", "usb-descriptor"}})
		report := suite.Report(t)
		suite.Lacks(t, report, []byte(r.firmware.Profile().Serial[:6]), []byte(r.server.Address))
		t.Log("\n" + report)
	})
}
