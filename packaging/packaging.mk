# What "make install" adds to the driver and the tool, and the two packages.

SYSTEMD_UNIT_DIR ?= /usr/lib/systemd/system
ZSH_DIR ?= $(PREFIX)/share/zsh/site-functions
DIST ?= dist
# To dpkg and rpm, a dash would make the commits after a tag a revision of it.
PACKAGE_VERSION ?= $(subst -,+,$(VERSION))

SHARE = $(DESTDIR)$(PREFIX)/share
# Installed as they lie here, so that their links hold.
MANUAL = $(wildcard *.md LICENSE docs/*.md examples/*.rules examples/*/*.*)
SERIAL_RULES = $(DESTDIR)$(UDEV_RULES_DIR)/92-goifd-serial.rules
DROP_IN = $(DESTDIR)$(SYSTEMD_UNIT_DIR)/pcscd.service.d/goifd.conf
SETTINGS = $(DESTDIR)/etc/goifd.toml
INSTALLED_TOOL = PCSCLITE_HP_DROPDIR='$(DRIVERS_DIR)' '$(PREFIX)/bin/goifd'

.PHONY: deb rpm
.NOTPARALLEL:

install-extra:
	install -D -m 644 $(OUT)/goifd.1 '$(SHARE)/man/man1/goifd.1'
	install -D -m 644 $(OUT)/goifd.bash '$(SHARE)/bash-completion/completions/goifd'
	install -D -m 644 $(OUT)/goifd.zsh '$(DESTDIR)$(ZSH_DIR)/_goifd'
	install -D -m 644 $(OUT)/goifd.fish '$(SHARE)/fish/vendor_completions.d/goifd.fish'
	for file in $(MANUAL); do install -D -m 644 $$file '$(SHARE)/doc/goifd/'$$file || exit; done
	install -D -m 644 packaging/92-goifd-serial.rules '$(SERIAL_RULES)'
	install -D -m 644 packaging/pcscd-goifd.conf '$(DROP_IN)'
	[ -e '$(SETTINGS)' ] || install -D -m 644 packaging/goifd.toml '$(SETTINGS)'

# The settings file goes only if it is still as installed. Added readers and cards stay.
uninstall-extra:
ifeq ($(DESTDIR),)
	if [ -x '$(PREFIX)/bin/goifd' ]; then $(INSTALLED_TOOL) sync --retire; \
	elif [ -d '$(DRIVERS_DIR)/$(BUNDLE)' ]; then echo 'There is no $(PREFIX)/bin/goifd; give the PREFIX that it was installed with.' >&2; exit 1; fi
endif
	rm -rf '$(SHARE)/doc/goifd'
	rm -f '$(SHARE)/man/man1/goifd.1' '$(SHARE)/bash-completion/completions/goifd' '$(DESTDIR)$(ZSH_DIR)/_goifd' \
		'$(SHARE)/fish/vendor_completions.d/goifd.fish' '$(SERIAL_RULES)' '$(DROP_IN)'
	if cmp -s packaging/goifd.toml '$(SETTINGS)'; then rm '$(SETTINGS)'; fi

ifeq ($(DESTDIR),)
AFTER_INSTALL = [ ! -d /run/systemd/system ] || systemctl daemon-reload; $(INSTALLED_TOOL) sync
AFTER_UNINSTALL = packaging/postremove remove
endif

# Each package has its family's folders, whichever family builds it.
deb: LAYOUT = DRIVERS_DIR=/usr/lib/pcsc/drivers ZSH_DIR=/usr/share/zsh/vendor-completions
rpm: LAYOUT = DRIVERS_DIR=/usr/lib$(if $(ARCH),$(findstring 64,$(ARCH)),$(filter 64,$(shell getconf LONG_BIT)))/pcsc/drivers
deb rpm:
	scripts/need-go-tool github.com/goreleaser/nfpm/v2/cmd/nfpm v2.45.2
	rm -rf $(OUT)/package-$@
	$(MAKE) install DESTDIR=$(OUT)/package-$@ PREFIX=/usr $(LAYOUT)
	$(FOR_TARGET) packaging/pack $@ '$(PACKAGE_VERSION)' $(OUT)/package-$@ '$(DIST)' '$(GO_BIN)/nfpm'
