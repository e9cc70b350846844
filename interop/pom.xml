<?xml version="1.0" encoding="UTF-8"?>
<!-- The Java validators. Maven only fetches them; see install. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>signmill</groupId>
  <artifactId>interop</artifactId>
  <version>1</version>
  <packaging>pom</packaging>
  <properties>
    <dss>eu.europa.ec.joinup.sd-dss</dss>
    <dss.version>6.3</dss.version>
  </properties>
  <dependencies>
    <dependency><groupId>org.bouncycastle</groupId><artifactId>bcprov-jdk18on</artifactId><version>1.81</version></dependency>
    <dependency><groupId>org.bouncycastle</groupId><artifactId>bcutil-jdk18on</artifactId><version>1.81</version></dependency>
    <dependency><groupId>org.bouncycastle</groupId><artifactId>bcpkix-jdk18on</artifactId><version>1.81</version></dependency>
    <dependency><groupId>org.apache.pdfbox</groupId><artifactId>pdfbox</artifactId><version>3.0.5</version></dependency>
    <dependency><groupId>org.apache.santuario</groupId><artifactId>xmlsec</artifactId><version>3.0.6</version></dependency>
    <dependency><groupId>org.verapdf</groupId><artifactId>validation-model</artifactId><version>1.30.2</version></dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-api</artifactId><version>2.0.17</version></dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-nop</artifactId><version>2.0.17</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-pades-pdfbox</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-xades</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-cades</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-asic-xades</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-asic-cades</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-jades</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-cms-object</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-crl-parser-stream</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-evidence-record-asn1</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-policy-jaxb</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-service</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-tsl-validation</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-utils-apache-commons</artifactId><version>${dss.version}</version></dependency>
    <dependency><groupId>${dss}</groupId><artifactId>dss-validation</artifactId><version>${dss.version}</version></dependency>
  </dependencies>
</project>
