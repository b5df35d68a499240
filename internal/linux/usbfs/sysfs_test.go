package usbfs

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"
)

func TestDevicesComeFromSysfs(t *testing.T) {
	root := t.TempDir()
	for name, text := range map[string]string{
		"1-1.4/descriptors": "\x12\x01", "1-1.4/busnum": "1\n", "1-1.4/devnum": "19\n", "1-1.4/bConfigurationValue": "1\n",
		"1-1.4/manufacturer": "ACS\n", "1-1.4:1.0/interface": "PICC\n", "1-1.4:1.10/bInterfaceClass": "03\n",
		"1-1.41:1.2/interface": "another device's\n",
	} {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.Symlink("../../drivers/usbhid", filepath.Join(root, "1-1.4:1.10/driver")); err != nil {
		t.Fatal(err)
	}
	got, err := sysfs{root}.Devices()
	want := []Device{{
		Bus: 1, Address: 19, Port: "1-1.4", Descriptors: []byte{0x12, 1}, Active: 1, Maker: "ACS",
		Interfaces: map[int]Interface{0: {Name: "PICC"}, 10: {Driver: "usbhid"}},
	}}
	if err != nil || !reflect.DeepEqual(got, want) || got[0].Node() != "/dev/bus/usb/001/019" {
		t.Errorf("got %+v, %v", got, err)
	}
	for at, count := range map[[2]int]int{{1, 19}: 1, {1, 1}: 0, {11, 19}: 0} {
		if got, err := (sysfs{root}).At(at[0], at[1]); err != nil || len(got) != count || count > 0 && !reflect.DeepEqual(got, want) {
			t.Errorf("at %v: %+v, %v", at, got, err)
		}
	}
}
