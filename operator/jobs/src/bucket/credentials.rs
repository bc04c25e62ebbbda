//! Who we are to the storage. There is no chain of fallbacks, and a worker's own role is never borrowed.

use std::path::Path;
use std::{env, fs};

use hyper::Uri;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};

use crate::{Outcome, Reason};

/// It has no `Debug`, because it may hold a secret key.
pub struct Credentials(Vec<(Key, String)>);

impl Credentials {
    /// From a mounted Secret.
    pub fn from_directory(directory: &Path) -> Outcome<Credentials> {
        let read = |name: &str| {
            let Ok(text) = fs::read(directory.join(name)) else { return Ok(None) };
            // A Secret that was made with `echo` ends in a newline.
            match text.trim_ascii() {
                text if text.iter().all(u8::is_ascii_graphic) => Ok(Some(String::from_utf8_lossy(text).into_owned())),
                _ => Err(Reason::InvalidStorage.because(format_args!("{name} in credentialsSecret is not one word"))),
            }
        };
        let required = |name| {
            let missing = format!("the Secret that credentialsSecret names does not exist, or has no {name}");
            read(name)?.filter(|text| !text.is_empty()).ok_or_else(|| Reason::CredentialsMissing.because(missing))
        };
        let mut settings = vec![
            (Key::AccessKeyId, required("AWS_ACCESS_KEY_ID")?),
            (Key::SecretAccessKey, required("AWS_SECRET_ACCESS_KEY")?),
        ];
        settings.extend(read("AWS_SESSION_TOKEN")?.filter(|token| !token.is_empty()).map(|token| (Key::Token, token)));
        Ok(Credentials(settings))
    }

    /// From the variables that a platform gives to the pods of a service account: a token that STS exchanges for a
    /// role, or the address of an agent on the worker.
    pub fn of_workload() -> Outcome<Credentials> {
        let variable = |name: &str| env::var(name).ok().filter(|value| !value.is_empty());
        let address = |name| variable(name).map(|url| check_url(name, &url).map(|()| url)).transpose();
        if let (Some(token), Some(role)) = (variable("AWS_WEB_IDENTITY_TOKEN_FILE"), variable("AWS_ROLE_ARN")) {
            let mut settings = vec![(Key::WebIdentityTokenFile, token), (Key::RoleArn, role)];
            settings.extend(address("AWS_ENDPOINT_URL_STS")?.map(|url| (Key::StsEndpoint, url)));
            return Ok(Credentials(settings));
        }
        match (address("AWS_CONTAINER_CREDENTIALS_FULL_URI")?, variable("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE")) {
            (Some(agent), Some(token)) => Ok(Credentials(vec![
                (Key::ContainerCredentialsFullUri, agent),
                (Key::ContainerAuthorizationTokenFile, token),
            ])),
            _ => Err(Reason::CredentialsMissing.because(
                "the service account has no workload identity: the pod was given neither AWS_WEB_IDENTITY_TOKEN_FILE \
                 with AWS_ROLE_ARN, nor AWS_CONTAINER_CREDENTIALS_FULL_URI with its token",
            )),
        }
    }

    pub(super) fn apply(self, builder: AmazonS3Builder) -> AmazonS3Builder {
        self.0.into_iter().fold(builder, |builder, (key, value)| builder.with_config(key, value))
    }
}

/// The S3 client panics on an address that it cannot parse.
pub(super) fn check_url(what: &str, url: &str) -> Outcome<()> {
    let is_sound = url.parse::<Uri>().is_ok_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
        && url::Url::parse(url).is_ok_and(|url| url.username().is_empty() && url.password().is_none());
    if is_sound {
        Ok(())
    } else {
        Err(Reason::InvalidStorage.because(format_args!("{what} is not an http or https URL")))
    }
}
