//! Shared secrets, and the keys that a connection derives from them.

use std::fmt;

use aes::Aes128;
use cbc::cipher::block_padding::NoPadding;
use cbc::cipher::{BlockDecryptMut, BlockEncryptMut, KeyIvInit};
use hmac::{Hmac, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::Zeroize;

pub type Digest = [u8; 32];

/// Key material: wiped when dropped, and never printed.
#[derive(Clone)]
pub struct Secret {
    bytes: [u8; Self::MAX_LEN],
    len: usize,
}

impl Secret {
    pub const MAX_LEN: usize = 64;
    /// The only length that mode 3 takes, as draft -07 does not say how to fit a key to AES-128.
    pub const CIPHER_LEN: usize = 16;

    /// `None` for an empty or overlong secret.
    pub fn new(secret: &[u8]) -> Option<Self> {
        let mut key = Self { bytes: [0; Self::MAX_LEN], len: secret.len() };
        key.bytes.get_mut(..secret.len())?.copy_from_slice(secret);
        (key.len > 0).then_some(key)
    }

    pub fn can_encrypt(&self) -> bool {
        self.len == Self::CIPHER_LEN
    }

    pub fn digest(&self, parts: &[&[u8]]) -> Digest {
        // HMAC pads a key with zeroes to one block, which is how `bytes` is kept.
        let mut mac = <Hmac<Sha256> as Mac>::new((&self.bytes).into());
        parts.iter().for_each(|part| mac.update(part));
        mac.finalize().into_bytes().into()
    }

    /// Whether `claimed` is the digest of `message`, or the start of it, in constant time.
    pub fn verifies(&self, message: &[u8], claimed: &[u8]) -> bool {
        self.digest(&[message]).get(..claimed.len()).is_some_and(|digest| digest.ct_eq(claimed).into())
    }

    /// RFC 9946's key derivation (SP 800-108, counter mode): 1 is the client's key, 2 the server's.
    pub fn derive(&self, counter: u32, setup_time: u32) -> Self {
        let time = setup_time.to_string();
        let mut digest =
            self.digest(&[&counter.to_be_bytes(), b"UDPSTP\0", time.as_bytes(), &512u32.to_be_bytes()]);
        let mut key = Self { bytes: [0; Self::MAX_LEN], len: digest.len() };
        key.bytes[..digest.len()].copy_from_slice(&digest);
        digest.zeroize();
        key
    }

    /// AES-128-CBC in place. `blocks` is a whole number of blocks in every PDU layout.
    pub(super) fn encrypt(&self, iv: &[u8; 16], blocks: &mut [u8]) {
        let cipher = cbc::Encryptor::<Aes128>::new(self.bytes[..Self::CIPHER_LEN].into(), iv.into());
        let _ = cipher.encrypt_padded_mut::<NoPadding>(blocks, blocks.len());
    }

    pub(super) fn decrypt(&self, iv: &[u8; 16], blocks: &mut [u8]) {
        let cipher = cbc::Decryptor::<Aes128>::new(self.bytes[..Self::CIPHER_LEN].into(), iv.into());
        let _ = cipher.decrypt_padded_mut::<NoPadding>(blocks);
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && bool::from(self.bytes.ct_eq(&other.bytes))
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.bytes.zeroize();
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
