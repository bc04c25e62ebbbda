//! What `CONFIG SET` and `INFO` have to do with TLS, which itself is the host's.

use slotwise_config::{Config, Directive, SetError};

use crate::Server;
use crate::info::Info;

/// The first of these names that is a TLS directive. Setting one reads the files again, even if its value stays.
pub(super) fn directive_among<'a>(names: impl Iterator<Item = &'a [u8]>) -> Option<&'static str> {
    names.filter_map(Directive::find).map(|directive| directive.name).find(|name| name.starts_with("tls-"))
}

/// Loads the certificates of `config`, and goes back to the present ones if `apply` then fails.
pub(super) fn change(
    server: &mut Server,
    directive: &str,
    config: Config,
    apply: fn(&mut Server, Config) -> Result<(), SetError>,
) -> Result<(), SetError> {
    let loaded = server.host.network.load_tls(&config);
    loaded.map_err(|cause| SetError::failed(directive, format!("Unable to update TLS configuration: {cause}")))?;
    apply(server, config).inspect_err(|_| {
        if let Err(cause) = server.host.network.load_tls(&server.config) {
            tracing::warn!("A CONFIG SET that failed could not be wholly undone: {cause}");
        }
    })
}

pub(super) fn describe(server: &Server, info: &mut Info) {
    let Some(status) = server.host.network.tls_status() else { return };
    info.field("tls_cert_sha256", status.certificate_digest);
    info.field("tls_cert_expire_time", status.expires_unix_seconds);
    info.field("tls_ca_sha256", status.authorities_digest);
    info.field("tls_last_reload_status", if status.reload_failed { "err" } else { "ok" });
    info.field("tls_failed_handshakes", status.failed_handshakes);
}
