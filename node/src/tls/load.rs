//! From the `tls-*` directives and the files that they name to rustls's configurations.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use slotwise_config::{Config, TlsAuthClients};
use slotwise_tls::rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache};
use slotwise_tls::rustls::{ClientConfig, ServerConfig};
use slotwise_tls::{Certificates, ClientCertificates, Identity, Policy, Trust};

/// Several times a system's whole bundle of authorities.
const LARGEST_FILE_BYTES: u64 = 4 << 20;
/// rustls makes room for all sessions at once.
const MOST_SESSIONS: usize = 1 << 17;

#[derive(PartialEq)]
pub struct Files {
    server: PairOfFiles,
    client: Option<PairOfFiles>,
    authorities: Vec<Content>,
}

#[derive(PartialEq)]
struct PairOfFiles {
    certificate: Content,
    key: Content,
}

#[derive(PartialEq)]
struct Content {
    /// The directive and the path, for errors.
    origin: String,
    bytes: Vec<u8>,
}

impl Files {
    pub fn read(config: &Config) -> Result<Files, String> {
        let required = |directive, path: &Option<PathBuf>| match path {
            Some(path) => Content::read(directive, &config.dir.join(path)),
            None => Err(format!("TLS needs {directive}, which is not set")),
        };
        let pair = |[certificate, key]: [(&'static str, &Option<PathBuf>); 2]| -> Result<_, String> {
            Ok(PairOfFiles { certificate: required(certificate.0, certificate.1)?, key: required(key.0, key.1)? })
        };
        let server = pair([("tls-cert-file", &config.tls_cert_file), ("tls-key-file", &config.tls_key_file)])?;
        let client = [
            ("tls-client-cert-file", &config.tls_client_cert_file),
            ("tls-client-key-file", &config.tls_client_key_file),
        ];
        let client = client.iter().any(|(_, path)| path.is_some()).then(|| pair(client)).transpose()?;

        let mut authorities = Vec::new();
        if config.tls_ca_cert_file.is_some() {
            authorities.push(required("tls-ca-cert-file", &config.tls_ca_cert_file)?);
        }
        if let Some(directory) = &config.tls_ca_cert_dir {
            let directory = config.dir.join(directory);
            let complain = |cause: &dyn Display| format!("tls-ca-cert-dir {}: {cause}", directory.display());
            let files = files_in(&directory).map_err(|error| complain(&error))?;
            let contents = files.iter().filter_map(|path| Content::read("tls-ca-cert-dir", path).ok());
            let found: Vec<_> = contents.filter(|content| content.certificates().is_ok()).collect();
            if found.is_empty() {
                return Err(complain(&"it holds no certificate in PEM form"));
            }
            authorities.extend(found);
        }
        Ok(Files { server, client, authorities })
    }

    fn trust(&self) -> Result<Option<Trust>, String> {
        let Some(first) = self.authorities.first() else { return Ok(None) };
        self.authorities.iter().try_for_each(|content| content.certificates().map(drop))?;
        let texts: Vec<&[u8]> = self.authorities.iter().map(|content| &content.bytes[..]).collect();
        Certificates::parse(&texts.join(&b'\n')).and_then(Trust::new).map(Some).map_err(|error| first.blame(error))
    }
}

fn files_in(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

impl PairOfFiles {
    fn identity(&self) -> Result<Identity, String> {
        Identity::new(self.certificate.certificates()?, &self.key.bytes)
            .map_err(|error| format!("{} with {}", self.certificate.origin, self.key.blame(error)))
    }
}

impl Content {
    fn read(directive: &str, path: &Path) -> Result<Content, String> {
        let mut content = Content { origin: format!("{directive} {}", path.display()), bytes: Vec::new() };
        // Opening a pipe would wait for a writer.
        let outcome = fs::metadata(path).and_then(|file| match file.is_file() && file.len() <= LARGEST_FILE_BYTES {
            true => File::open(path)?.take(LARGEST_FILE_BYTES).read_to_end(&mut content.bytes),
            false => Err(io::Error::other("it is not a regular file of at most 4 MiB")),
        });
        outcome.map_err(|error| content.blame(error))?;
        Ok(content)
    }

    fn certificates(&self) -> Result<Certificates, String> {
        Certificates::parse(&self.bytes).map_err(|error| self.blame(error))
    }

    fn blame(&self, cause: impl Display) -> String {
        format!("{}: {cause}", self.origin)
    }
}

pub struct Contexts {
    pub identity: Identity,
    client_identity: Option<Identity>,
    pub trust: Option<Trust>,
    /// For `tls-port`.
    pub clients: Arc<ServerConfig>,
    /// For the bus's port, if that has TLS. It asks for a certificate whatever `tls-auth-clients` says.
    pub bus: Option<Arc<ServerConfig>>,
    /// For what this node dials.
    pub peers: Option<Arc<ClientConfig>>,
}

impl Contexts {
    pub fn new(config: &Config, files: &Files) -> Result<Contexts, String> {
        let (policy, identity, trust) = (policy(config)?, files.server.identity()?, files.trust()?);
        let client_identity = files.client.as_ref().map(PairOfFiles::identity).transpose()?;
        let demand = match config.tls_auth_clients {
            TlsAuthClients::No => None,
            TlsAuthClients::Optional => Some(ClientCertificates::Optional),
            TlsAuthClients::Yes => Some(ClientCertificates::Required),
        };
        if trust.is_none() && (demand.is_some() || config.tls_cluster || config.tls_replication) {
            return Err(
                "tls-auth-clients, tls-cluster and tls-replication need tls-ca-cert-file or tls-ca-cert-dir".into()
            );
        }

        let server = |demand: Option<ClientCertificates>, resumes: bool| {
            let mut server = policy.server(&identity, trust.as_ref().zip(demand)).map_err(|error| error.to_string())?;
            server.ignore_client_order = config.tls_prefer_server_ciphers;
            if resumes {
                let size = Some(config.tls_session_cache_size).filter(|&size| size > 0).unwrap_or(usize::MAX);
                server.session_storage = ServerSessionMemoryCache::new(size.min(MOST_SESSIONS));
            } else {
                (server.session_storage, server.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
            }
            Ok::<_, String>(Arc::new(server))
        };
        let clients = server(demand, config.tls_session_caching)?;
        let bus = config.tls_cluster.then(|| server(Some(ClientCertificates::Required), false)).transpose()?;
        let peers = trust.as_ref().map(|trust| policy.peer(trust, client_identity.as_ref().unwrap_or(&identity)));
        let peers = peers.transpose().map_err(|error| error.to_string())?.map(Arc::new);
        Ok(Contexts { identity, client_identity, trust, clients, bus, peers })
    }

    pub fn check_dates(&self, now: i64) -> Result<(), String> {
        let own = [("tls-cert-file", Some(&self.identity)), ("tls-client-cert-file", self.client_identity.as_ref())];
        own.into_iter().try_for_each(|(directive, identity)| {
            let verdict = identity.map_or(Ok(()), |identity| identity.chain().validity().check(now));
            verdict.map_err(|flaw| format!("{directive}: {flaw}"))
        })
    }
}

fn policy(config: &Config) -> Result<Policy, String> {
    type Setter = fn(&mut Policy, &str) -> Result<(), slotwise_tls::Error>;
    let settings: [(_, _, Setter); 3] = [
        ("tls-protocols", &config.tls_protocols, Policy::set_versions),
        ("tls-ciphers", &config.tls_ciphers, Policy::set_tls12_suites),
        ("tls-ciphersuites", &config.tls_ciphersuites, Policy::set_tls13_suites),
    ];
    let mut policy = Policy::default();
    for (directive, list, set) in settings {
        list.iter().try_for_each(|list| set(&mut policy, list)).map_err(|error| format!("{directive}: {error}"))?;
    }
    Ok(policy)
}
