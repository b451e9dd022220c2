// The way to an HTTPS server: through the proxy that the environment names, and trusting a private CA.
import { readFileSync } from 'node:fs';
import type { Agent as AnyAgent } from 'node:http';
import { Agent } from 'node:https';
import { isIP } from 'node:net';
import {
  checkServerIdentity,
  createSecureContext,
  rootCertificates,
  type PeerCertificate,
  type SecureContext,
} from 'node:tls';
import { HttpsProxyAgent } from 'https-proxy-agent';
import { getProxyForUrl } from 'proxy-from-env';
import { codeOf, messageOf } from '../../base/errors.js';
import { LibraryError } from '../library.js';

export interface Route {
  /** Undefined if the SDK's own will do. */
  readonly agent?: AnyAgent | undefined;
  /** For messages. It leaves out the proxy's password. */
  readonly description: string;
}

type Connect = HttpsProxyAgent<string>['connect'];

/** Its parent applies TLS options to the proxy alone. */
class Tunnel extends HttpsProxyAgent<string> {
  constructor(
    proxy: URL,
    private readonly trust: { secureContext?: SecureContext },
  ) {
    super(proxy, { keepAlive: true, ...trust });
  }

  override connect(...[request, options]: Parameters<Connect>): ReturnType<Connect> {
    // Its parent leaves out a host that is an address, and Node would then check the certificate against localhost.
    const identity = {
      checkServerIdentity: (_: string, found: PeerCertificate) => checkServerIdentity(options.host ?? '', found),
    };
    return super.connect(request, { ...options, ...this.trust, ...identity });
  }
}

function readAuthorities(path: string): string {
  try {
    const text = readFileSync(path, 'utf8');
    if (!text.includes('-----BEGIN CERTIFICATE-----')) throw new Error('it holds no certificate in PEM form');
    return text;
  } catch (error) {
    const cause = codeOf(error) === 'ENOENT' ? 'it does not exist' : messageOf(error);
    throw new LibraryError('refused', `Cannot use the CA file ${path}: ${cause}.`);
  }
}

/** A list of authorities replaces Node's own and its extra ones, so they are named again. */
function trusting(path: string): SecureContext {
  const extra = process.env.NODE_EXTRA_CA_CERTS;
  return createSecureContext({ ca: [...rootCertificates, ...[path, ...(extra ? [extra] : [])].map(readAuthorities)] });
}

/** As for curl and the AWS tools, a domain in NO_PROXY covers the hosts in it. */
function proxyFor({ hostname, port }: URL): URL | undefined {
  const names = isIP(hostname) ? [hostname] : hostname.split('.').map((_, at, parts) => parts.slice(at).join('.'));
  const urls = names.map((name) => `https://${name}:${port || 443}`).filter((url) => URL.canParse(url));
  if (urls.some((url) => getProxyForUrl(url) === '')) return undefined;
  const { https_proxy, HTTPS_PROXY, all_proxy, ALL_PROXY } = process.env;
  const named = https_proxy || HTTPS_PROXY || all_proxy || ALL_PROXY || '';
  const proxy = named.includes('://') ? named : `http://${named}`;
  if (URL.canParse(proxy) && /^https?:\/\//i.test(proxy)) return new URL(proxy);
  throw new LibraryError('refused', 'HTTPS_PROXY must be like http://proxy.example.org:3128.');
}

export function routeTo(server: string, caFile = process.env.AWS_CA_BUNDLE): Route {
  if (!URL.canParse(server) || new URL(server).protocol !== 'https:') return { description: '' };
  const trust = caFile ? { secureContext: trusting(caFile) } : {};
  const proxy = proxyFor(new URL(server));
  if (proxy) return { agent: new Tunnel(proxy, trust), description: ` through the proxy ${proxy.host}` };
  return { agent: caFile ? new Agent({ keepAlive: true, ...trust }) : undefined, description: '' };
}
